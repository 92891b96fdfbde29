package jsonreply

import (
	"encoding/binary"
	"math"
	"math/bits"
	"strconv"
)

// floatRoom holds the longest float, 25 bytes, and the overhang of an eight-byte store.
const floatRoom = 32

// asciiZeros turns eight digits, one a byte, into text.
const asciiZeros = 0x3030303030303030

// appendSeconds appends a time in milliseconds as seconds.
func appendSeconds(dst []byte, t int64) []byte {
	ms := uint64(t)
	if t < 0 {
		dst, ms = append(dst, '-'), -ms
	}
	dst = strconv.AppendUint(dst, ms/1000, 10)
	if ms %= 1000; ms != 0 {
		dst = append(dst, '.', byte('0'+ms/100), byte('0'+ms/10%10), byte('0'+ms%10))
	}
	return dst
}

// putFloat writes the shortest text that reads back as f and returns its
// length. A decimal of at most 15 digits that reads back as f is the only such
// one, so integers and short decimals need no search.
func putFloat(dst *[floatRoom]byte, f float64) int {
	abs, n := math.Abs(f), 0
	if math.Signbit(f) {
		dst[0], n = '-', 1
	}
	if abs < 1e15 && float64(int64(abs)) == abs {
		return n + putInteger(dst[n:], uint64(int64(abs)))
	}
	if abs < 1e9 {
		if micros := int64(abs*1e6 + 0.5); float64(micros)/1e6 == abs {
			n += putInteger(dst[n:], uint64(micros)/1e6)
			fraction := eightDigits(uint64(micros)%1e6) >> 16
			dst[n] = '.'
			binary.LittleEndian.PutUint64(dst[n+1:], fraction|asciiZeros)
			return n + 1 + (bits.Len64(fraction)+7)/8
		}
	}
	format := byte('f')
	if abs < 1e-6 || abs >= 1e21 {
		format = 'e'
	}
	return len(strconv.AppendFloat(dst[:0], f, format, -1, 64))
}

// putInteger writes v, which is below 1e16, and returns its length.
func putInteger(dst []byte, v uint64) int {
	head := v
	if v >= 1e8 {
		head = v / 1e8
	}
	digits := eightDigits(head)
	zeros := min(bits.TrailingZeros64(digits)/8, 7)
	binary.LittleEndian.PutUint64(dst, (digits|asciiZeros)>>(8*zeros))
	if v < 1e8 {
		return 8 - zeros
	}
	binary.LittleEndian.PutUint64(dst[8-zeros:], eightDigits(v%1e8)|asciiZeros)
	return 16 - zeros
}

// eightDigits spreads v, which is below 1e8, over eight bytes, the leading
// digit in the lowest. Each step halves all the lanes at once, dividing by
// multiplying with a reciprocal.
func eightDigits(v uint64) uint64 {
	fours := v/1e4 | v%1e4<<32
	high := fours * 10486 >> 20 & 0x0000007f0000007f
	twos := high | (fours-high*100)<<16
	high = twos * 103 >> 10 & 0x000f000f000f000f
	return high | (twos-high*10)<<8
}
