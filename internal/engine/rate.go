package engine

// A rateKind is one of rate, increase and delta, over ranges of one length.
type rateKind struct {
	counter bool    // a fall is a reset
	per     float64 // what the extrapolated growth is divided by
}

func rateOf(function string, span int64) rateKind {
	if function == "rate" {
		return rateKind{counter: true, per: milliseconds(span).Seconds()}
	}
	return rateKind{counter: function == "increase", per: 1}
}

// A spread is how the samples of a range lie in it. Times are in milliseconds.
type spread struct {
	lead, covered, trail int64 // before the first sample, from there to the last, after that
	intervals            int64 // the number of samples, less one
}

// A reach is the seconds over which growth was seen, and those before and
// after to which PromQL extends it.
type reach struct{ lead, covered, trail float64 }

// reach extends to an end of the range if a sample is about due there, and
// otherwise by half an interval: the series is taken to start or stop.
func (s spread) reach() reach {
	r := reach{seconds(s.lead), seconds(s.covered), seconds(s.trail)}
	var interval float64
	if s.intervals > 0 {
		interval = r.covered / float64(s.intervals)
	}
	due := interval * 1.1
	if r.lead >= due {
		r.lead = interval / 2
	}
	if r.trail >= due {
		r.trail = interval / 2
	}
	return r
}

// notBelowZero stops the reach where a counter that grew from first would have been zero.
func (r reach) notBelowZero(first, growth float64) reach {
	if growth > 0 && first >= 0 {
		if toZero := r.covered * (first / growth); toZero < r.lead {
			r.lead = toZero
		}
	}
	return r
}

// factor turns the growth that was seen into the function's value.
func (r reach) factor(kind rateKind) float64 {
	return (r.covered + r.lead + r.trail) / r.covered / kind.per
}

// extrapolated is the kernel of rate, increase and delta.
func (f *floatRanges) extrapolated(out []float64, kind rateKind) bool {
	ts, v := f.t, f.v[:len(f.t)]
	resets := f.marks[:0] // the samples that a smaller one follows
	if kind.counter {
		for i := 1; i < len(v); i++ {
			if v[i] < v[i-1] {
				resets = append(resets, int32(i-1))
			}
		}
		f.marks = resets
	}
	var (
		// Steady samples lie alike in every range, which saves the divisions.
		known        spread
		usual        reach
		factor       float64
		end, step    = f.times.start - f.times.step, f.times.step
		starts, ends = f.starts[:len(out)], f.ends[:len(out)]
	)
	for i := range out {
		end += step
		first, last := starts[i], ends[i]-1
		if last <= first {
			out[i] = absent
			continue
		}
		growth := v[last] - v[first]
		if len(resets) > 0 && resets[0] < last {
			for len(resets) > 0 && resets[0] < first {
				resets = resets[1:]
			}
			for j := 0; j < len(resets) && resets[j] < last; j++ {
				growth += v[resets[j]]
			}
		}
		covered, trail, intervals := ts[last]-ts[first], end-ts[last], int64(last-first)
		if covered != known.covered || trail != known.trail || intervals != known.intervals {
			known = spread{lead: f.span - covered - trail, covered: covered, trail: trail, intervals: intervals}
			usual = known.reach()
			factor = usual.factor(kind)
		}
		// The lead is at most 1.1 times what is covered, so a larger counter is far from zero.
		if kind.counter && v[first] < 2*growth {
			out[i] = growth * usual.notBelowZero(v[first], growth).factor(kind)
		} else {
			out[i] = growth * factor
		}
	}
	return true
}
