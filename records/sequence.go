package records

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"math/bits"
	"slices"
)

// The forms of a sequence, which is a list of integers with no order left to exploit.
const (
	formConstant byte = iota
	formPacked        // the same number of bits for each
	formVarints       // for short sequences with outliers
	formBinned        // a Huffman code for a range, then the offset in it
	formSparse        // one usual value, and the exceptions with their places

	factorFlag byte = 0x80 // a common factor other than 1 follows the base
)

func appendConstant(dst []byte, x int64) []byte {
	return binary.AppendVarint(append(dst, formConstant), x)
}

// appendSequence appends r, which it overwrites, in the form that suits it.
func (sc *scratch) appendSequence(dst []byte, r []int64) []byte {
	if allEqual(r) {
		return appendConstant(dst, r[0])
	}
	usual, share := roughMedian(r)
	if len(r) < 8 || share < kShare {
		return sc.appendDense(dst, r, usual)
	}
	sc.gaps, sc.exceptions = extended(sc.gaps[:0], len(r)), extended(sc.exceptions[:0], len(r))
	places, exceptions, n := sc.gaps, sc.exceptions, 0
	for i, x := range r {
		places[n], exceptions[n] = int64(i), x
		n += oneIf(x != usual)
	}
	if 100*n > kSparse*len(r) {
		return sc.appendDense(dst, r, usual)
	}
	previous := int64(-1)
	for i, place := range places[:n] {
		places[i], previous = place-previous-1, place
	}
	dst = binary.AppendUvarint(binary.AppendVarint(append(dst, formSparse), usual), uint64(n))
	for _, part := range [...][]int64{places[:n], exceptions[:n]} {
		if allEqual(part) {
			dst = appendConstant(dst, part[0])
		} else {
			centre, _ := roughMedian(part)
			dst = sc.appendDense(dst, part, centre)
		}
	}
	return dst
}

var kShare, kSparse, kGain, kMinBin, kBinCost = 35, 60, 16, 48, 22

// roughMedian returns the median of a few of r's values, and the percentage of them that equal it.
func roughMedian(r []int64) (median int64, share int) {
	var buf [31]int64
	sample := buf[:min(len(r)/32+5, len(buf))]
	for k := range sample {
		sample[k] = r[probe(k, len(r))]
	}
	slices.Sort(sample)
	median = sample[len(sample)/2]
	for _, x := range sample {
		share += oneIf(x == median)
	}
	return median, 100 * share / len(sample)
}

// appendDense appends r, whose values are not all equal, as base + factor × q.
func (sc *scratch) appendDense(dst []byte, r []int64, base int64) []byte {
	factor := commonFactor(r, base)
	shift, inverse := exactDivisor(factor)
	var low, high int64
	for i, x := range r {
		q := (x - base) >> (shift & 63) * int64(inverse)
		r[i], low, high = q, min(low, q), max(high, q)
	}
	head := func(form byte, base int64) []byte {
		if factor == 1 {
			return binary.AppendVarint(append(dst, form), base)
		}
		return binary.AppendUvarint(binary.AppendVarint(append(dst, form|factorFlag), base), factor)
	}
	width := bits.Len64(uint64(high - low))
	packedBits := 8 + width*len(r)
	if len(r) >= kMinBin {
		// Packed bits decode three times as fast, so bins must be clearly smaller.
		if sc.bins.plan(r, low, high, packedBits-packedBits/kGain) {
			return sc.bins.append(head(formBinned, base), r)
		}
	} else if width > 8 && 8*varintBytes(r) < packedBits {
		dst = head(formVarints, base)
		for _, q := range r {
			dst = binary.AppendVarint(dst, q)
		}
		return dst
	}
	return appendPacked(append(head(formPacked, base+low*int64(factor)), byte(width)), r, low, uint(width))
}

func varintBytes(r []int64) (size int) {
	for _, q := range r {
		size += uvarintLen(zigzag(q))
	}
	return size
}

// commonFactor returns the greatest common divisor of the distances of r's values from base.
func commonFactor(r []int64, base int64) uint64 {
	var factor, limit uint64
	shift, inverse := 0, uint64(1)
	for _, x := range r {
		distance := uint64(max(x-base, base-x))
		// A test of divisibility that needs no division (Granlund and Montgomery).
		if bits.RotateLeft64(distance*inverse, -shift) <= limit {
			continue
		}
		for distance != 0 {
			factor, distance = distance, factor%distance
		}
		if factor == 1 {
			break
		}
		shift, inverse = exactDivisor(factor)
		limit = math.MaxUint64 / factor
	}
	return factor
}

// exactDivisor returns what divides a multiple of d by d: a shift, then a wrapping multiplication.
func exactDivisor(d uint64) (shift int, inverse uint64) {
	shift = bits.TrailingZeros64(d)
	odd := d >> shift
	inverse = odd
	for inverse*odd != 1 {
		inverse *= 2 - inverse*odd
	}
	return shift, inverse
}

// readSequence fills out with a sequence's values plus offset, and reports whether its form is constant.
func (sc *scratch) readSequence(in *cursor, out []int64, offset int64) (constant bool) {
	form := in.byte()
	if form != formSparse {
		sc.readDense(in, form, out, offset)
		return form == formConstant
	}
	fill(out, offset+in.varint())
	n := in.count(len(out))
	sc.gaps, sc.exceptions = extended(sc.gaps[:0], n), extended(sc.exceptions[:0], n)
	sc.readDense(in, in.byte(), sc.gaps, 0)
	sc.readDense(in, in.byte(), sc.exceptions, offset)
	at, exceptions := uint64(0), sc.exceptions[:len(sc.gaps)]
	for i, gap := range sc.gaps {
		if uint64(gap) >= uint64(len(out))-at {
			in.fail(errors.New("an exception lies past the end of its sequence"))
			break
		}
		at += uint64(gap)
		out[at] = exceptions[i]
		at++
	}
	return false
}

func (sc *scratch) readDense(in *cursor, form byte, out []int64, offset int64) {
	base, factor := offset+in.varint(), int64(1)
	if form&factorFlag != 0 {
		factor = int64(in.uvarint())
	}
	switch form &^ factorFlag {
	case formConstant:
		fill(out, base)
	case formPacked:
		readPacked(in, out, base, factor, uint(in.count(64)))
	case formVarints:
		for i := range out {
			out[i] = base + factor*in.varint()
		}
	case formBinned:
		sc.bins.read(in, out, base, factor)
	default:
		in.fail(fmt.Errorf("unknown sequence form %d", form))
	}
}
