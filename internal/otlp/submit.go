package otlp

import (
	"context"
	"fmt"

	"github.com/varve-tsdb/varve/records"
	"github.com/varve-tsdb/varve/writer"
)

// extent is a run of a translation's samples.
type extent struct{ from, to int }

// submit adds the samples to batch and submits it. It reports whether the writer left any of them out, as the limit
// on series makes it do. A refused exemplar or description costs no point, and is only a warning.
func (t *translation) submit(ctx context.Context, batch *writer.Batch) (incomplete bool, err error) {
	values := 0
	for i := range t.samples {
		s := &t.samples[i]
		series := batch.Series(s.labels)
		batch.Describe(series, s.family, s.metadata)
		if s.addValue(batch, series) {
			values++
		}
		for _, e := range s.exemplars {
			batch.Exemplar(series, e)
		}
	}
	if t.last, err = t.writer.Submit(ctx, batch); err != nil {
		return false, err
	}
	if t.last.Refused > 0 {
		t.reject(0, t.last.Cause)
	}
	return t.last.Samples+t.last.Histograms < values, nil
}

func (s *sample) addValue(batch *writer.Batch, series writer.Series) bool {
	switch {
	case s.onlyExemplars:
		return false
	case s.histogram != nil:
		batch.Histogram(series, s.start, s.t, records.Histogram{Int: s.histogram})
	default:
		batch.Float(series, s.start, s.t, s.value)
	}
	return true
}

// probe finds out what became of some samples, which a receipt does not tell, by submitting them again on their own.
// Those that were stored stay as they are.
func (t *translation) probe(ctx context.Context, e extent) (writer.Receipt, error) {
	batch := t.writer.NewBatch()
	defer batch.Release()
	for i := e.from; i < e.to; i++ {
		t.samples[i].addValue(batch, batch.Series(t.samples[i].labels))
	}
	receipt, err := t.writer.Submit(ctx, batch)
	if err != nil {
		return receipt, fmt.Errorf("finding the refused points: %w", err)
	}
	t.last = receipt
	return receipt, nil
}

// rejectIncompletePoints counts the points, deltas aside, that lost a sample.
func (t *translation) rejectIncompletePoints(ctx context.Context) error {
	for _, point := range t.points {
		receipt, err := t.probe(ctx, point)
		if err != nil {
			return err
		}
		if receipt.Refused > 0 {
			t.reject(1, receipt.Cause)
		}
	}
	return nil
}
