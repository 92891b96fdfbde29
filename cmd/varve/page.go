package main

import (
	"net/http"

	"github.com/prometheus/prometheus/util/httputil"

	"github.com/varve-tsdb/varve/internal/page"
	"github.com/varve-tsdb/varve/internal/server"
	"github.com/varve-tsdb/varve/internal/tsquery"
)

// startPage adds the web page and /ts/query.
func startPage(a *app) {
	graphs := a.API.Limited(server.Compressed(tsquery.Handler{Reader: a.DB.Reader()}))
	crossOrigin := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		httputil.SetCORS(w, a.API.CORSOrigin, r)
		if r.Method == http.MethodOptions {
			w.WriteHeader(http.StatusNoContent)
			return
		}
		graphs.ServeHTTP(w, r)
	})
	for _, pattern := range []string{"POST /ts/query", "POST /ts/db", "OPTIONS /ts/query", "OPTIONS /ts/db"} {
		a.Server.Handle(pattern, crossOrigin)
	}

	a.Server.Handle("GET /{$}", http.HandlerFunc(page.ServeIndex))
	a.Server.Handle("GET /page/assets/{name...}", server.Compressed(http.HandlerFunc(page.ServeAsset)))
	a.Server.Handle("GET /page/storage", a.API.Limited(server.Compressed(page.StorageHandler(a.DB))))
	// The status reads nothing from the store, and matters most when queries are queuing.
	a.Server.Handle("GET /page/status", page.StatusHandler(page.Process{
		Source: a.DB, Gatherer: a.Registry, Instance: a.Server.Address(), Replica: a.DB.Writer() == nil,
	}))
}
