package main

import (
	"context"
	"fmt"
	"log/slog"

	"github.com/varve-tsdb/varve/internal/storeurl"
)

type backupCommand struct {
	storeFlags
	To string `name:"to" required:"" placeholder:"STORE" help:"Where the copy goes, written like --store. To restore, serve from it."`
}

func (c *backupCommand) Run(ctx context.Context, logger *slog.Logger) error {
	store, release, err := c.openLSM(logger, nil)
	if err != nil {
		return err
	}
	defer release()
	destination, err := storeurl.Open(c.To, logger)
	if err != nil {
		return fmt.Errorf("--to: %w", err)
	}
	defer func() { _ = destination.Close() }()
	done, err := store.Backup(ctx, destination)
	if err != nil {
		return err
	}
	_, err = fmt.Printf("Backed up manifest %d: copied %d objects (%s), removed %d.\n", done.Manifest, done.Copied, size(done.Bytes), done.Removed)
	return err
}
