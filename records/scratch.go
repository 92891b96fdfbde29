package records

import (
	"sync"
	"unsafe"
)

// scratch is the working memory of one encoding or decoding call.
type scratch struct {
	payload, column []byte

	residuals, gaps []uint64 // of the integer column being coded
	digits, misses  []int64  // of the decimal column being coded
	ints            []int64
	late, order     []int

	table histogramTable
	times timeCache
}

// maxPooledLen keeps one huge series from pinning its buffers.
const maxPooledLen = 1 << 18

var scratchPool = sync.Pool{New: func() any { return new(scratch) }}

func getScratch() *scratch { return scratchPool.Get().(*scratch) }

func (sc *scratch) release() {
	if max(cap(sc.ints), cap(sc.late), cap(sc.residuals), cap(sc.payload)/8) <= maxPooledLen {
		scratchPool.Put(sc)
	}
}

// floatBits views floats as their bit patterns, so that they are compared and moved exactly.
func floatBits(v []float64) []int64 {
	return unsafe.Slice((*int64)(unsafe.Pointer(unsafe.SliceData(v))), len(v))
}

// bitsFloats is the inverse of floatBits.
func bitsFloats(v []int64) []float64 {
	return unsafe.Slice((*float64)(unsafe.Pointer(unsafe.SliceData(v))), len(v))
}

func fill(dst []int64, x int64) {
	head := min(len(dst), 16)
	for i := range dst[:head] {
		dst[i] = x
	}
	for n := head; n < len(dst); n *= 2 {
		copy(dst[n:], dst[:n])
	}
}

func allEqual(v []int64) bool {
	if len(v) < 2 {
		return true
	}
	// Comparing the memory with itself, one element on, runs at vector speed.
	size := 8 * (len(v) - 1)
	return unsafe.String((*byte)(unsafe.Pointer(&v[0])), size) == unsafe.String((*byte)(unsafe.Pointer(&v[1])), size)
}
