package records

import (
	"encoding/binary"
	"errors"
	"math"
	"math/bits"
)

const (
	maxBins = 64
	// A value's class is its sign, its length and its leading classBits+1 bits. Bins are unions of neighbouring classes.
	classBits  = 2
	classCount = 2 * 64 << classBits
)

// A bin is the range of 2^width values from low.
type bin struct {
	low, high      int64
	count          int
	code           uint16 // in stream order
	codeLen, width uint8
}

// A binCoder codes each value as its bin's Huffman code and its offset in the
// bin. That comes close to the entropy of smooth, skewed and few-valued data alike.
type binCoder struct {
	bins    []bin
	classes [classCount]struct {
		low, high int64
		count     int
	}
	binOfClass [classCount]uint8

	// For decoding: the entry of each pattern of leading bits, and each bin's scaled low and its mask.
	lookup [1 << maxCodeLen]lookupEntry
	lows   [maxBins]int64
	masks  [maxBins]uint64
}

type lookupEntry struct{ total, codeLen, bin, _ uint8 }

// classOf rises with q.
func classOf(q int64) uint {
	sign := q >> 63
	size := uint64(q ^ sign)
	dropped := uint(bits.Len64(size|1<<classBits)) - classBits - 1
	class := int64(dropped<<classBits) + int64(size>>(dropped&63))
	return uint(class^sign+classCount/2) % classCount
}

// log2 returns about 256 × log₂(n), in integers so that every processor plans the same bins.
func log2(n int) int {
	whole := bits.Len(uint(n)) - 1
	fraction := n<<8>>whole - 256
	return whole<<8 + fraction + fraction*(256-fraction)*89>>16
}

// cost returns about 256 × the bits that b's values and its table entry take, out of 2^(logTotal/256) values.
func (b *bin) cost(logTotal int) int {
	return b.count*(logTotal-log2(b.count)+bits.Len64(uint64(b.high-b.low))<<8) + kBinCost<<8
}

// plan chooses bins and codes for r, whose extremes are low and high. It reports whether they take fewer bits than budget.
func (c *binCoder) plan(r []int64, low, high int64, budget int) bool {
	first, last := classOf(low), classOf(high)
	for i := first; i <= last; i++ {
		class := &c.classes[i]
		class.low, class.high, class.count = math.MaxInt64, math.MinInt64, 0
	}
	for _, q := range r {
		class := &c.classes[classOf(q)]
		class.low, class.high = min(class.low, q), max(class.high, q)
		class.count++
	}
	if c.mergeClasses(first, last, log2(len(r)))>>8 >= budget || len(c.bins) < 2 {
		return false
	}
	chooseCodeLengths(c.bins)
	assignCodes(c.bins)
	size, class := 0, first
	for i := range c.bins {
		b := &c.bins[i]
		b.width = uint8(bits.Len64(uint64(b.high - b.low)))
		size += b.count*int(b.codeLen+b.width) + kBinCost
		for end := classOf(b.high); class <= end; class++ {
			c.binOfClass[class] = uint8(i)
		}
	}
	return size < budget
}

// mergeClasses makes bins from left to right, joining neighbours while that saves bits, and returns their cost.
func (c *binCoder) mergeClasses(first, last uint, logTotal int) (total int) {
	var costs [maxBins]int
	c.bins = c.bins[:0]
	for _, class := range c.classes[first : last+1] {
		if class.count == 0 {
			continue
		}
		b := bin{low: class.low, high: class.high, count: class.count}
		cost := b.cost(logTotal)
		for n := len(c.bins); n > 0; n-- {
			joined := bin{low: c.bins[n-1].low, high: b.high, count: c.bins[n-1].count + b.count}
			joinedCost := joined.cost(logTotal)
			if joinedCost > costs[n-1]+cost && n < maxBins {
				break
			}
			b, cost, c.bins = joined, joinedCost, c.bins[:n-1]
		}
		costs[len(c.bins)] = cost
		c.bins = append(c.bins, b)
	}
	for _, cost := range costs[:len(c.bins)] {
		total += cost
	}
	return total
}

// append writes the planned table and then r.
func (c *binCoder) append(dst []byte, r []int64) []byte {
	dst = append(dst, byte(len(c.bins)))
	var end int64
	var width uint8
	for _, b := range c.bins {
		// Neighbours have similar widths, so the step and the code's length mostly share one byte.
		dst = binary.AppendUvarint(dst, zigzag(int64(b.width)-int64(width))*maxCodeLen+uint64(b.codeLen-1))
		dst = binary.AppendVarint(dst, b.low-end)
		end, width = b.low+1<<b.width, b.width
	}
	w := bitWriter{buf: dst}
	for _, q := range r {
		b := &c.bins[c.binOfClass[classOf(q)]]
		if total := uint(b.codeLen + b.width); total <= 64 {
			w.write(uint64(b.code)|uint64(q-b.low)<<(b.codeLen&63), total)
		} else {
			w.write(uint64(b.code), uint(b.codeLen))
			w.write(uint64(q-b.low), uint(b.width))
		}
	}
	return w.finish()
}

var errBins = errors.New("a table of bins is malformed")

// readTable prepares the lookup table. It returns the longest code, and the longest code with its offset.
func (c *binCoder) readTable(in *cursor) (longestCode, longestTotal uint) {
	c.bins = c.bins[:0]
	var end, width int64
	for range in.count(maxBins) {
		shape := in.uvarint()
		if width += unzigzag(shape / maxCodeLen); width < 0 || width > 64 {
			in.fail(errBins)
			return 0, 0
		}
		b := bin{low: end + in.varint(), width: uint8(width), codeLen: uint8(shape%maxCodeLen) + 1}
		end = b.low + 1<<b.width
		longestCode, longestTotal = max(longestCode, uint(b.codeLen)), max(longestTotal, uint(b.codeLen+b.width))
		c.bins = append(c.bins, b)
	}
	if !assignCodes(c.bins) {
		in.fail(errBins)
		return 0, 0
	}
	lookup := c.lookup[:1<<longestCode]
	for i, b := range c.bins {
		entry := lookupEntry{total: b.codeLen + b.width, codeLen: b.codeLen, bin: uint8(i)}
		for pattern := int(b.code); pattern < len(lookup); pattern += 1 << (b.codeLen & 63) {
			lookup[pattern] = entry
		}
		c.lows[i], c.masks[i] = b.low, 1<<b.width-1
	}
	return longestCode, longestTotal
}

func (c *binCoder) read(in *cursor, out []int64, base, factor int64) {
	longestCode, longestTotal := c.readTable(in)
	if in.err != nil {
		return
	}
	src, codeMask := in.buf, uint64(1)<<longestCode-1
	var at uint
	if longestTotal <= peekWidth {
		// One load serves as many values as are sure to fit in it.
		for rest, perLoad := out, int(peekWidth/longestTotal); len(rest) > 0; {
			x, n := peekBits(src, at), min(perLoad, len(rest))
			for i := range rest[:n] {
				e := &c.lookup[x&codeMask%uint64(len(c.lookup))]
				rest[i] = c.lows[e.bin%maxBins] + int64(x>>(e.codeLen&63)&c.masks[e.bin%maxBins])
				x >>= e.total & 63
				at += uint(e.total)
			}
			rest = rest[n:]
		}
	} else {
		for i := range out {
			e := c.lookup[peekBits(src, at)&codeMask]
			out[i] = c.lows[e.bin] + int64(readBits(src, at+uint(e.codeLen), uint(e.total-e.codeLen)))
			at += uint(e.total)
		}
	}
	in.skipBits(at)
	for i, q := range out {
		out[i] = base + factor*q
	}
}
