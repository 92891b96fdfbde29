// Command varve is a Prometheus-compatible time series database on object storage.
// This package holds only flags and wiring.
package main

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"runtime"
	"syscall"

	"github.com/alecthomas/kong"

	"github.com/varve-tsdb/varve/internal/version"
)

type commands struct {
	LogLevel  slog.Level `name:"log.level" default:"info" placeholder:"info" help:"Least severity logged: debug, info, warn or error."`
	LogFormat string     `name:"log.format" default:"logfmt" enum:"logfmt,json" help:"Format of the log on standard error: logfmt or json."`

	Serve serveCommand `cmd:"" help:"Run the writer, with queries, the web page and a compactor."`
	Read  readCommand  `cmd:"" help:"Run a read-only query replica."`
	compactCommands
	clientCommands
	inspectCommands
	Backup  backupCommand  `cmd:"" help:"Copy a consistent view of a live store to another one."`
	Version versionCommand `cmd:"" help:"Print the version."`
}

func newParser(cli *commands) *kong.Kong {
	return kong.Must(cli,
		kong.Name("varve"),
		kong.Description("A Prometheus-compatible time series database whose only durable state is a prefix in S3."),
		kong.DefaultEnvars("VARVE"),
		kong.ConfigureHelp(kong.HelpOptions{Compact: true}),
	)
}

func main() {
	var cli commands
	parser := newParser(&cli)
	arguments := os.Args[1:]
	if len(arguments) == 0 {
		arguments = []string{"--help"}
	}
	command, err := parser.Parse(arguments)
	parser.FatalIfErrorf(err)

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	// A second signal ends the process at once.
	context.AfterFunc(ctx, stop)
	command.BindTo(ctx, (*context.Context)(nil))
	parser.FatalIfErrorf(command.Run(cli.logger()))
}

func (c *commands) logger() *slog.Logger {
	options := &slog.HandlerOptions{Level: c.LogLevel}
	if c.LogFormat == "json" {
		return slog.New(slog.NewJSONHandler(os.Stderr, options))
	}
	return slog.New(slog.NewTextHandler(os.Stderr, options))
}

type versionCommand struct{}

func (versionCommand) Run() error {
	_, err := fmt.Printf("varve %s (revision %s, %s, %s/%s)\n", version.Version(), version.Revision(), runtime.Version(), runtime.GOOS, runtime.GOARCH)
	return err
}
