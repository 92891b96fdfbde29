package records

import (
	"sync"
	"unsafe"
)

// scratch is the working memory of one encoding or decoding call.
type scratch struct {
	payload, column []byte

	residuals        []int64 // of the integer column being coded
	gaps, exceptions []int64 // of the sparse sequence being coded
	digits, misses   []int64 // of the decimal column being coded
	ints             []int64
	late, order      []int

	bins  binCoder
	table histogramTable

	// Apart, so that what is written never depends on what was read.
	writtenTimes, decodedTimes timeCache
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

func allEqual(v []int64) bool { return len(v) < 2 || equalInts(v[1:], v[:len(v)-1]) }

// equalInts compares as memory, which runs at vector speed.
func equalInts(a, b []int64) bool {
	bytesOf := func(v []int64) string { return unsafe.String((*byte)(unsafe.Pointer(unsafe.SliceData(v))), 8*len(v)) }
	return bytesOf(a) == bytesOf(b)
}
