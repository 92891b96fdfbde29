package otlp

import (
	"encoding/binary"
	"math"
	"math/bits"
)

// appendFloat writes a float's bits, byte-reversed, as a varint: round numbers then take two or three bytes.
func appendFloat(dst []byte, v float64) []byte {
	return binary.AppendUvarint(dst, bits.ReverseBytes64(math.Float64bits(v)))
}

// decoder reads varints. After the first failure it gives zeros, so that callers check once, at the end.
type decoder struct {
	rest   []byte
	failed bool
}

func (d *decoder) uvarint() uint64 {
	v, n := binary.Uvarint(d.rest)
	if n <= 0 {
		d.rest, d.failed = nil, true
		return 0
	}
	d.rest = d.rest[n:]
	return v
}

func (d *decoder) float() float64 { return math.Float64frombits(bits.ReverseBytes64(d.uvarint())) }

func (d *decoder) buckets() (out []bucket) {
	for n := d.uvarint(); n > 0 && !d.failed; n-- {
		b := bucket{key: d.float(), count: d.uvarint()}
		d.failed = d.failed || math.IsNaN(b.key) || len(out) > 0 && b.key <= out[len(out)-1].key
		out = append(out, b)
	}
	return out
}
