package main

import (
	"fmt"
	"math"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/prometheus/common/model"
)

// duration is a flag in Prometheus's spelling, such as 15d.
type duration time.Duration

func (d *duration) UnmarshalText(text []byte) error {
	parsed, err := model.ParseDuration(string(text))
	if err != nil {
		return fmt.Errorf("%q is not a duration such as 250ms, 15m or 30d", text)
	}
	*d = duration(parsed)
	return nil
}

func (d duration) String() string { return model.Duration(d).String() }

// size is a flag in bytes, such as 512MiB.
type size int64

func (s *size) UnmarshalText(text []byte) error {
	parsed, err := humanize.ParseBytes(string(text))
	if err != nil || parsed > math.MaxInt64 {
		return fmt.Errorf("%q is not a size such as 512MiB", text)
	}
	*s = size(parsed)
	return nil
}

func (s size) String() string { return humanize.IBytes(uint64(s)) }

// positive is a flag that must be above zero.
type positive struct {
	flag  string
	value int64
}

func requirePositive(flags ...positive) error {
	for _, f := range flags {
		if f.value <= 0 {
			return fmt.Errorf("%s must be above zero", f.flag)
		}
	}
	return nil
}
