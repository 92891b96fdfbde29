package compactor

// SpillAbove makes rollups spill to scratch beyond this much input.
func (c *Compactor) SpillAbove(bytes int) { c.sortBytes = bytes }
