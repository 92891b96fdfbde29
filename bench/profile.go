package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"sync/atomic"

	"golang.org/x/sync/errgroup"
)

var unsafeInFileName = regexp.MustCompile(`\W+`)

// profiled runs work. If profiles are wanted and the system is Varve, it saves CPU profiles of that
// time and a heap profile of its end. A CPU profile's length is fixed in advance, so they come in
// pieces, which "go tool pprof NAME-cpu-*.pprof" adds up.
func (m *measurement) profiled(ctx context.Context, phase string, work func() error) error {
	if m.options.profiles == "" || m.result.system != varveKey {
		return work()
	}
	if err := os.MkdirAll(m.options.profiles, 0o777); err != nil {
		return err
	}
	prefix := filepath.Join(m.options.profiles, m.result.scenario.key+"-"+unsafeInFileName.ReplaceAllString(phase, "-"))
	save := func(route, suffix string) error {
		reply, err := m.server.Get(ctx, "/debug/pprof/"+route)
		if err != nil {
			return err
		}
		return os.WriteFile(prefix+suffix, reply.Body, 0o666)
	}
	var (
		done     atomic.Bool
		profiler errgroup.Group
	)
	profiler.Go(func() (err error) {
		for piece := 0; err == nil && !done.Load(); piece++ {
			err = save("profile?seconds=2", fmt.Sprintf("-cpu-%03d.pprof", piece))
		}
		return err
	})
	err := work()
	done.Store(true)
	return errors.Join(err, save("heap", "-heap.pprof"), profiler.Wait())
}
