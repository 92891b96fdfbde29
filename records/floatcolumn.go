package records

import "fmt"

// appendFloatColumn appends an encoding byte and v, bit for bit, in the encoding that suits it. The length is not stored.
func appendFloatColumn(dst []byte, v []float64) []byte {
	sc := getScratch()
	defer sc.release()
	return sc.appendTaggedFloats(dst, v)
}

// readFloatColumn appends a column of n floats to dst.
func readFloatColumn(dst []float64, src []byte, n int) (out []float64, rest []byte, err error) {
	sc := getScratch()
	defer sc.release()
	in := cursor{buf: src}
	out = extended(dst, n)
	if sc.readTaggedFloats(&in, out[len(dst):]); in.err != nil {
		return dst, nil, in.err
	}
	return out, in.buf, nil
}

func (sc *scratch) appendTaggedFloats(dst []byte, v []float64) []byte {
	if len(v) == 0 {
		return dst
	}
	at := len(dst)
	dst, enc := sc.appendFloats(append(dst, 0), v)
	dst[at] = enc
	return dst
}

func (sc *scratch) readTaggedFloats(in *cursor, out []float64) {
	if len(out) > 0 {
		sc.readFloats(in, in.byte(), out)
	}
}

// appendFloats appends at least one float and returns the encoding that it chose.
func (sc *scratch) appendFloats(dst []byte, v []float64) ([]byte, byte) {
	return appendXOR(dst, floatBits(v)), encGorilla
}

func (sc *scratch) readFloats(in *cursor, enc byte, out []float64) {
	switch enc {
	case encGorilla:
		readXOR(in, floatBits(out))
	default:
		in.fail(fmt.Errorf("unknown float encoding %d", enc))
	}
}
