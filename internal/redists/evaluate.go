package redists

import (
	"cmp"
	"math"
	"slices"

	"github.com/varve-tsdb/varve/internal/catalogue"
)

// sampleBytes is about what a sample takes in a reply.
const sampleBytes = 32

// An evaluation runs a range query over some keys.
type evaluation struct {
	*query
	room int // for samples or buckets, over all keys
}

func (e *evaluation) spend(n int) error {
	if e.room -= n; e.room < 0 {
		return errReplyTooBig
	}
	return nil
}

// evaluate returns each key's samples or buckets, in the order of the reply.
func (v *view) evaluate(q *query, keys []*key, replyBytes int) ([][]sample, error) {
	e := &evaluation{query: q, room: replyBytes / sampleBytes}
	looksAround := q.aggregated() && (q.fillEmpty || q.aggregator == catalogue.TWA)
	earliest := q.from
	if looksAround || q.latest {
		earliest = 0
	}
	if err := v.loadCutoffs(keys, earliest); err != nil {
		return nil, err
	}
	if q.latest {
		if err := v.includeOpenBuckets(keys); err != nil {
			return nil, err
		}
	}
	counted := q.count < math.MaxInt
	s := scan{
		keys: keys, frugal: counted, backward: counted && q.reverse,
		wanted: func(i int) interval { return q.clip(q.admissible()).clip(keys[i].readable()) },
	}
	if q.aggregated() {
		return e.aggregate(v, s, looksAround)
	}
	return e.list(v, s)
}

func (e *evaluation) list(v *view, s scan) ([][]sample, error) {
	results := make([][]sample, len(s.keys))
	s.visit = func(i int, part series) (bool, error) {
		order, had := slices.All(part.samples), len(results[i])
		if s.backward {
			order = slices.Backward(part.samples)
		}
		for _, candidate := range order {
			if e.admits(candidate) {
				if results[i] = append(results[i], candidate); len(results[i]) == e.count {
					break
				}
			}
		}
		return len(results[i]) < e.count, e.spend(len(results[i]) - had)
	}
	err := v.scan(s)
	if e.reverse && !s.backward {
		for _, samples := range results {
			slices.Reverse(samples)
		}
	}
	return results, err
}

func (e *evaluation) aggregate(v *view, s scan, looksAround bool) ([][]sample, error) {
	// A scan stops one bucket past COUNT. That bucket is never shown, but it
	// proves the others complete and holds their neighbour.
	buckets := make([][]summary, len(s.keys))
	s.visit = func(i int, part series) (bool, error) {
		had := len(buckets[i])
		if s.backward {
			buckets[i] = e.prepend(part, buckets[i])
		} else {
			buckets[i] = e.fill(buckets[i], part, min(e.count, e.room))
		}
		return len(buckets[i]) <= e.count, e.spend(len(buckets[i]) - had)
	}
	err := v.scan(s)
	if err != nil {
		return nil, err
	}
	before := slices.Repeat([]sample{none}, len(s.keys))
	after := before
	if looksAround && !e.empty() {
		if before, err = v.nearest(s.keys, e.admissible().clip(interval{0, e.from - 1}), true, e.admits); err != nil {
			return nil, err
		}
		beyond := interval{min(e.to, math.MaxInt64-1) + 1, math.MaxInt64}
		if after, err = v.nearest(s.keys, e.admissible().clip(beyond), false, e.admits); err != nil {
			return nil, err
		}
	}
	results := make([][]sample, len(s.keys))
	for i := range results {
		e.room += len(buckets[i])
		if results[i], err = e.show(buckets[i], before[i], after[i]); err != nil {
			return nil, err
		}
		buckets[i] = nil
	}
	return results, nil
}

// fill adds later samples to the buckets, until there are more than limit.
func (e *evaluation) fill(buckets []summary, part series, limit int) []summary {
	start, end := int64(0), int64(0)
	if len(buckets) > 0 {
		start = e.grid.Start(buckets[len(buckets)-1].last.t)
		end = e.grid.End(start)
	}
	if limit < e.count {
		limit += len(buckets) // the room left is on top of what has been spent
	}
	for _, s := range part.samples {
		if !e.admits(s) {
			continue
		}
		if s.t >= end {
			if len(buckets) > limit {
				break
			}
			start = e.grid.Start(s.t)
			end, buckets = e.grid.End(start), append(buckets, summary{})
		}
		if bucket := &buckets[len(buckets)-1]; part.thinned == nil || e.filtered() {
			bucket.add(s)
		} else {
			window := part.contribution(s, e.aggregator, start)
			bucket.join(&window)
		}
	}
	return buckets
}

// prepend adds earlier samples to the buckets, until there are more than COUNT.
func (e *evaluation) prepend(part series, buckets []summary) []summary {
	// Skip what the last COUNT+1 buckets of this part cannot need.
	first, seen, start := len(part.samples), 0, int64(math.MaxInt64)
	for ; first > 0 && seen <= min(e.count, e.room+1); first-- {
		if s := part.samples[first-1]; s.t < start && e.admits(s) {
			start, seen = e.grid.Start(s.t), seen+1
		}
	}
	part.samples = part.samples[first:]
	earlier := e.fill(nil, part, math.MaxInt)
	if n := len(earlier); n > 0 && len(buckets) > 0 && e.grid.Start(earlier[n-1].last.t) == e.grid.Start(buckets[0].first.t) {
		earlier[n-1].join(&buckets[0])
		buckets = buckets[1:]
	}
	return append(earlier, buckets...)
}

// show turns buckets into samples. before and after lie outside the range.
func (e *evaluation) show(buckets []summary, before, after sample) ([]sample, error) {
	// Gap i lies before bucket i, and the last gap after the last bucket.
	gap := func(i int) (previous, next sample) {
		previous, next = before, after
		if i > 0 {
			previous = buckets[i-1].last
		}
		if i < len(buckets) {
			next = buckets[i].first
		}
		return previous, next
	}
	var shown []sample
	for step := 0; step <= 2*len(buckets) && len(shown) < e.count; step++ {
		place := step
		if e.reverse {
			place = 2*len(buckets) - step
		}
		previous, next := gap(place / 2)
		if place%2 == 1 {
			bucket := &buckets[place/2]
			_, next = gap(place/2 + 1)
			shown = append(shown, e.result(bucket, e.grid.Start(bucket.last.t), previous, next))
		} else if e.fillEmpty && previous.exists() && next.exists() {
			var err error
			if shown, err = e.showGap(shown, previous, next); err != nil {
				return nil, err
			}
		}
	}
	return shown, e.spend(len(shown))
}

// showGap appends the empty buckets of the range that lie between two samples.
func (e *evaluation) showGap(shown []sample, previous, next sample) ([]sample, error) {
	first, last := e.grid.Start(e.from), e.grid.Start(e.to)
	if previous.t >= e.from {
		first = e.grid.End(e.grid.Start(previous.t))
	}
	if next.t <= e.to {
		if last = e.grid.Start(next.t); last <= first {
			return shown, nil
		}
		last -= e.grid.Duration
	}
	if first > last {
		return shown, nil
	}
	n := min(int((last-first)/e.grid.Duration)+1, e.count-len(shown))
	if len(shown)+n > e.room {
		return nil, errReplyTooBig
	}
	for i := range int64(n) {
		start := first + i*e.grid.Duration
		if e.reverse {
			start = last - i*e.grid.Duration
		}
		shown = append(shown, e.result(&summary{}, start, previous, next))
	}
	return shown, nil
}

func (e *evaluation) result(bucket *summary, start int64, previous, next sample) sample {
	f := frame{max(start, e.from), min(e.grid.End(start), e.to), previous, next}
	t := max(start, 0)
	switch e.halves {
	case 1:
		t += e.grid.Duration / 2
	case 2:
		t = e.grid.End(t)
	}
	return sample{t, bucket.value(e.aggregator, f)}
}

// reduce merges the results of a group's keys by timestamp.
func (q *query) reduce(members [][]sample) []sample {
	all := slices.Concat(members...)
	slices.SortStableFunc(all, func(a, b sample) int {
		if q.reverse {
			a, b = b, a
		}
		return cmp.Compare(a.t, b.t)
	})
	var reduced []sample
	for len(all) > 0 && len(reduced) < q.count {
		var same summary
		result := sample{all[0].t, math.NaN()}
		for ; len(all) > 0 && all[0].t == result.t; all = all[1:] {
			if !math.IsNaN(all[0].v) {
				same.add(all[0])
			}
		}
		if same.count > 0 || q.reducer == catalogue.Count {
			result.v = same.value(q.reducer, frame{})
		}
		reduced = append(reduced, result)
	}
	return reduced
}
