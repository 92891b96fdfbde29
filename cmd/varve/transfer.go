package main

import (
	"net/http"

	"github.com/varve-tsdb/varve/internal/transfer"
)

// startTransfer adds the import and export routes.
func startTransfer(a *app) {
	a.HandleWrite("POST /api/v1/import", func() http.Handler {
		return transfer.NewImportHandler(a.DB.Writer(), int(a.MaxRequestBytes))
	})
	export := transfer.NewExportHandler(a.DB.Reader(), a.Logger)
	a.Server.Handle("GET /api/v1/export", export)
	a.Server.Handle("POST /api/v1/export", export)
}
