package records

import "encoding/binary"

// appendIntColumn appends v in the smallest of the integer encodings. The length is not stored.
func appendIntColumn(dst []byte, v []int64) []byte {
	sc := getScratch()
	defer sc.release()
	return sc.appendInts(dst, v, 0)
}

// readIntColumn appends a column of n integers to dst.
func readIntColumn(dst []int64, src []byte, n int) (out []int64, rest []byte, err error) {
	sc := getScratch()
	defer sc.release()
	in := cursor{buf: src}
	out = extended(dst, n)
	if sc.readInts(&in, out[len(dst):], 0); in.err != nil {
		return dst, nil, in.err
	}
	return out, in.buf, nil
}

func (sc *scratch) appendInts(dst []byte, v []int64, origin int64) []byte {
	for _, x := range v {
		dst = binary.AppendVarint(dst, x-origin)
		origin = x
	}
	return dst
}

func (sc *scratch) readInts(in *cursor, out []int64, origin int64) {
	for i := range out {
		origin += in.varint()
		out[i] = origin
	}
}
