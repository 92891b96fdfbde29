package server

import (
	"context"

	"github.com/prometheus/prometheus/model/labels"
	"github.com/prometheus/prometheus/storage"
)

// chunkQueryable encodes samples as Prometheus's chunks, for streamed remote read.
type chunkQueryable struct{ storage.Queryable }

func (c chunkQueryable) ChunkQuerier(mint, maxt int64) (storage.ChunkQuerier, error) {
	q, err := c.Querier(mint, maxt)
	if err != nil {
		return nil, err
	}
	return chunkQuerier{q}, nil
}

type chunkQuerier struct{ storage.Querier }

func (c chunkQuerier) Select(ctx context.Context, sorted bool, hints *storage.SelectHints, matchers ...*labels.Matcher) storage.ChunkSeriesSet {
	return storage.NewSeriesSetToChunkSet(c.Querier.Select(ctx, sorted, hints, matchers...))
}

// unhinted drops a remote reader's hints, without which the reader leaves out series that have nothing in the range.
type unhinted struct{ storage.Queryable }

func (u unhinted) Querier(mint, maxt int64) (storage.Querier, error) {
	q, err := u.Queryable.Querier(mint, maxt)
	if err != nil {
		return nil, err
	}
	return unhintedQuerier{q}, nil
}

type unhintedQuerier struct{ storage.Querier }

func (u unhintedQuerier) Select(ctx context.Context, sorted bool, _ *storage.SelectHints, matchers ...*labels.Matcher) storage.SeriesSet {
	return u.Querier.Select(ctx, sorted, nil, matchers...)
}
