package promconfig

import (
	"context"
	"strings"

	"github.com/prometheus/prometheus/model/histogram"
	"github.com/prometheus/prometheus/model/labels"
	"github.com/prometheus/prometheus/storage"
)

// scrapeAppendable mends what the scraper passes on unfit for storing.
type scrapeAppendable struct{ storage.AppendableV2 }

func (s scrapeAppendable) AppenderV2(ctx context.Context) storage.AppenderV2 {
	return scrapeAppender{s.AppendableV2.AppenderV2(ctx)}
}

type scrapeAppender struct{ storage.AppenderV2 }

func (s scrapeAppender) Append(ref storage.SeriesRef, ls labels.Labels, start, t int64, v float64, h *histogram.Histogram, fh *histogram.FloatHistogram, o storage.AOptions) (storage.SeriesRef, error) {
	// The scraper ends the names of its own series, such as up, in a byte that keeps them apart in its cache.
	o.MetricFamilyName = strings.TrimSuffix(o.MetricFamilyName, "\xff")
	return s.AppenderV2.Append(ref, ls, start, t, v, h, fh, o)
}
