package writer

import (
	"math/bits"
	"slices"
	"unsafe"

	"github.com/varve-tsdb/varve/records"
)

// seriesTable is one bucket's dictionary: fingerprint to series ID, by open addressing.
// It holds no labels; whenever they are needed, the request at hand has them.
type seriesTable struct {
	entries []tableEntry
	count   int // entries in use
	named   int // of them, those that the bucket has records of
	nextID  uint32
}

type tableEntry struct {
	fingerprint records.Fingerprint
	id          uint32
	// flags has a hash of the metric name in its high 24 bits.
	flags uint32
}

const (
	entryUsed  = 1 << iota
	entryNamed // otherwise the ID is only held for a series of the hour before
	entryTyped // its forward index record has a type

	entryNameMask = 0xffffff00
)

func newSeriesTable(expected int) *seriesTable {
	return &seriesTable{entries: make([]tableEntry, expected+expected/2+8)}
}

func (t *seriesTable) bytes() int { return len(t.entries) * int(unsafe.Sizeof(tableEntry{})) }

func (t *seriesTable) home(fp records.Fingerprint) int {
	home, _ := bits.Mul64(fp.Lo, uint64(len(t.entries)))
	return int(home)
}

// find returns the fingerprint's entry, or the unused one where it would go.
func (t *seriesTable) find(fp records.Fingerprint) *tableEntry {
	for i := t.home(fp); ; {
		if e := &t.entries[i]; e.fingerprint == fp || e.flags == 0 {
			return e
		}
		if i++; i == len(t.entries) {
			i = 0
		}
	}
}

// insert adds an entry whose fingerprint is not in the table.
func (t *seriesTable) insert(e tableEntry) *tableEntry {
	if t.count++; t.count > len(t.entries)/4*3 {
		old := t.entries
		t.entries = make([]tableEntry, 2*len(old))
		for _, e := range old {
			if e.flags != 0 {
				*t.find(e.fingerprint) = e
			}
		}
	}
	t.nextID = max(t.nextID, e.id+1)
	slot := t.find(e.fingerprint)
	*slot = e
	return slot
}

// namedEntries returns a copy of the entries of series that were written.
func (t *seriesTable) namedEntries() []tableEntry {
	out := make([]tableEntry, 0, t.named)
	for _, e := range t.entries {
		if e.flags&entryNamed != 0 {
			out = append(out, e)
		}
	}
	return out
}

// successorTable holds an ID for each series of the hour before, numbered so that one metric's
// series are neighbours in the new bucket's SSTs, in their former order.
func successorTable(active []tableEntry) *seriesTable {
	order := make([]uint64, len(active))
	var highest uint32
	for i, e := range active {
		order[i] = uint64(e.flags&entryNameMask)<<32 | uint64(e.id)
		highest = max(highest, e.id)
	}
	slices.Sort(order)
	renumbered := make([]uint32, highest+1)
	for rank, key := range order {
		renumbered[uint32(key)] = uint32(rank)
	}
	t := newSeriesTable(len(active))
	for _, e := range active {
		t.insert(tableEntry{fingerprint: e.fingerprint, id: renumbered[e.id], flags: entryUsed})
	}
	return t
}
