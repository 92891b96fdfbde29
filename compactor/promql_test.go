package compactor_test

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/prometheus/promql"
	"github.com/prometheus/prometheus/promql/parser"
	"github.com/prometheus/prometheus/promql/promqltest"
	"github.com/prometheus/prometheus/storage"
	"github.com/stretchr/testify/require"

	"github.com/varve-tsdb/varve"
	"github.com/varve-tsdb/varve/compactor"
	"github.com/varve-tsdb/varve/internal/inspect"
	"github.com/varve-tsdb/varve/lsm"
	"github.com/varve-tsdb/varve/testenv"
)

// rolledUpStorage rolls up whatever has been written before it answers a query.
type rolledUpStorage struct {
	storage.Storage // promqltest calls only the methods below
	db              *varve.DB
	compactor       *compactor.Compactor
	rolledUp        *atomic.Int64

	mu      sync.Mutex
	written bool
}

func (s *rolledUpStorage) AppenderV2(ctx context.Context) storage.AppenderV2 {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.written = true
	return s.db.Writer().AppenderV2(ctx)
}

func (s *rolledUpStorage) Querier(mint, maxt int64) (storage.Querier, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.written {
		if err := s.rollUp(context.Background()); err != nil {
			return nil, err
		}
		s.written = false
	}
	return s.db.Reader().Querier(mint, maxt)
}

func (s *rolledUpStorage) rollUp(ctx context.Context) error {
	for _, step := range []func(context.Context) error{s.db.Flush, s.compactor.RunOnce, s.db.Refresh} {
		if err := step(ctx); err != nil {
			return err
		}
	}
	return inspect.WithView(ctx, s.db, func(view *lsm.View) error {
		for _, b := range inspect.Buckets(view) {
			if s.rolledUp.Add(1); b.Size != "1d" {
				return fmt.Errorf("bucket %s was not rolled up", b.Name)
			}
		}
		return nil
	})
}

func (s *rolledUpStorage) Close() error {
	s.db.Abort()
	return nil
}

func TestPromQLCasesAfterARollup(t *testing.T) {
	engine := promqltest.NewTestEngineWithOpts(t, promql.EngineOpts{
		MaxSamples: promqltest.DefaultMaxSamplesPerQuery, Timeout: testenv.Patience,
		NoStepSubqueryIntervalFn: func(int64) int64 { return minute },
		EnableAtModifier:         true, EnableNegativeOffset: true, EnableDelayedNameRemoval: true, UseStartTimestamps: true,
		Parser: parser.NewParser(promqltest.TestParserOpts),
	})
	var rolledUp atomic.Int64
	t.Run("builtin", func(t *testing.T) {
		promqltest.RunBuiltinTestsWithStorage(t, engine, func(t testing.TB) storage.Storage {
			db := openDB(t, varve.Options{Bucket: testenv.NewMemBucket(), WALInterval: time.Nanosecond})
			c, err := compactor.New(db.Store(), compactor.Options{})
			require.NoError(t, err)
			return &rolledUpStorage{db: db, compactor: c, rolledUp: &rolledUp}
		})
	})
	require.Greater(t, rolledUp.Load(), int64(100))
}
