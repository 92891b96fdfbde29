package reader

import (
	"context"

	"github.com/prometheus/prometheus/model/labels"

	"github.com/varve-tsdb/varve/lsm"
)

// keyedSeries is a Redis key as PromQL sees it.
type keyedSeries struct {
	id      string // the value of its reserved label
	labels  labels.Labels
	minTime int64 // older samples are past the key's retention
}

// matchKeys returns the keys whose name and labels match. No matchers match every key.
func matchKeys(context.Context, *lsm.View, []*labels.Matcher) ([]keyedSeries, error) {
	return nil, nil
}
