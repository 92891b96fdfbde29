package redists

import (
	"context"
	"fmt"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/varve-tsdb/varve/internal/catalogue"
	"github.com/varve-tsdb/varve/internal/resp"
	"github.com/varve-tsdb/varve/testenv"
)

func TestNothingIsToldBeforeItsCommit(t *testing.T) {
	simulate(t, Options{}, func(t *testing.T, h *harness) {
		h.must("TS.ADD k 1 1")
		gate := h.bucket.HoldBefore(testenv.Match(testenv.OpPut, "wal/"))
		var barriers []resp.Barrier
		for _, step := range [][2]string{
			{"TS.ADD k 2 2", "2"},
			{"TS.GET k", "[ 2 2 ]"},
			{"TS.ADD k 2 3", failure(string(errBlocked))},
		} {
			replies, barrier := h.another().start(step[0])
			require.Equal(t, step[1], replies[0])
			barriers = append(barriers, barrier)
		}
		<-gate.Reached()
		for _, barrier := range barriers {
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			require.ErrorIs(t, barrier.Wait(ctx), context.DeadlineExceeded)
			cancel()
		}
		gate.Release(testenv.NoFault)
		for _, barrier := range barriers {
			require.NoError(t, barrier.Wait(t.Context()))
		}
	})
}

func TestPipelineSharesCommits(t *testing.T) {
	simulate(t, Options{}, func(t *testing.T, h *harness) {
		h.must("TS.ADD k 0 0")
		var commands []string
		for i := range 200 {
			commands = append(commands, fmt.Sprint("TS.INCRBY k 1 TIMESTAMP ", i), "TS.GET k")
		}
		h.bucket.ResetStats()
		require.Equal(t, "[ 199 200 ]", h.pipeline(commands...)[399])
		require.LessOrEqual(t, h.bucket.Stats().Requests[testenv.OpPut], 2)
	})
}

func TestTransactionIsIsolated(t *testing.T) {
	simulate(t, Options{}, func(t *testing.T, h *harness) {
		h.must("TS.ADD a 1 10 LABELS x y", "TS.ADD b 1 0 LABELS x y")
		// The new hour has to be opened first, which stops the transaction halfway.
		gate := h.bucket.HoldBefore(testenv.Match(testenv.OpPut, "manifest/"))
		writer, reader := h.another(), h.another()
		go writer.must("MULTI", "TS.DECRBY a 3 TIMESTAMP 1", "TS.GET a", fmt.Sprint("TS.INCRBY b 3 TIMESTAMP ", catalogue.Hour), "EXEC")
		<-gate.Reached()
		require.Equal(t, "[ [ 1 10 ] ]", h.selectSeries("a", 0)[`{__name__="a", x="y"}`])
		seen := make(chan string)
		go func() { seen <- reader.do("TS.MGET FILTER x=y") }()
		synctest.Wait()
		gate.Release(testenv.NoFault)
		require.Equal(t, "[ [ a [ ] [ 1 7 ] ] [ b [ ] [ 3600000 3 ] ] ]", <-seen)
		synctest.Wait()
	})
}

func TestFailedSubmitChangesNothing(t *testing.T) {
	simulate(t, Options{Timeout: time.Second}, func(t *testing.T, h *harness) {
		h.must("TS.CREATE k", "TS.CREATE sums", "TS.CREATE doomed", "TS.CREATERULE k sums AGGREGATION sum 100", "TS.ADD k 1 1")
		h.bucket.SetHook(func(_ context.Context, op testenv.Op) testenv.Fault {
			if op.Kind == testenv.OpPut {
				return testenv.ErrorBefore
			}
			return testenv.NoFault
		})
		replies := h.pipeline("TS.INCRBY k 5 TIMESTAMP 2", "TS.CREATE new", "DEL doomed", "RENAME k moved",
			fmt.Sprint("TS.ADD moved ", catalogue.Hour, " 1"), "FLUSHDB", fmt.Sprint("TS.ADD k ", catalogue.Hour, " 1"))
		for _, reply := range replies {
			require.Contains(t, reply, "nothing_was_stored")
		}
		h.bucket.SetHook(nil)
		h.expect(
			"TS.INCRBY k 1 TIMESTAMP 2", "2",
			"TS.ADD k 100 1", "100",
			"TS.RANGE sums - +", "[ [ 0 3 ] ]",
			"TS.CREATE doomed", failure(string(errKeyExists)),
			"TS.MADD moved 1 1", "[ "+failure(string(errNotSeries))+" ]",
			"DBSIZE", "3",
		)
	})
}

func TestWarmingReadsLittleAndWarmAppendsNothing(t *testing.T) {
	simulate(t, Options{}, func(t *testing.T, h *harness) {
		const hours, keys = 100, 50
		var history, appends []string
		for k := range keys {
			history = append(history, fmt.Sprint("TS.CREATE k", k), fmt.Sprint("TS.CREATE sums", k),
				fmt.Sprintf("TS.CREATERULE k%d sums%d AGGREGATION sum %d", k, k, catalogue.Hour))
			for hour := range hours {
				history = append(history, fmt.Sprint("TS.ADD k", k, " ", hour*catalogue.Hour, " 1"))
			}
			appends = append(appends, fmt.Sprint("TS.INCRBY k", k, " 1 TIMESTAMP ", (hours-1)*catalogue.Hour+1))
		}
		h.must(history...)
		h.restart()
		h.bucket.ResetStats()
		h.must(appends...)
		require.Less(t, h.bucket.Stats().Requests[testenv.OpGet], 25, "far fewer than there are hours, or keys")

		// A new replica has empty block caches, which cannot hide a read.
		require.NoError(t, h.db.Flush(t.Context()))
		h.must(appends[1]) // opens the hour again
		replica := h.replica()
		h.store.reader = replica.db.Reader()
		var tableReads atomic.Int64
		h.bucket.SetAfterHook(func(_ context.Context, op testenv.Op, _ error) {
			if testenv.Match(testenv.OpGet, "sst/")(op) {
				tableReads.Add(1)
			}
		})
		h.must(fmt.Sprint("TS.ADD k0 ", (hours-1)*catalogue.Hour+2, " 3"), fmt.Sprint("TS.INCRBY k0 1 TIMESTAMP ", (hours-1)*catalogue.Hour+2))
		require.Zero(t, tableReads.Load())
		h.store.reader = h.db.Reader()
		h.must(fmt.Sprint("TS.ADD k0 ", hours*catalogue.Hour, " 1"))
		require.Equal(t, fmt.Sprint("[ [ ", (hours-1)*catalogue.Hour, " 7 ] ]"), h.do("TS.REVRANGE sums0 - + COUNT 1"))
	})
}

func TestCacheIsBounded(t *testing.T) {
	simulate(t, Options{CacheBytes: 20_000}, func(t *testing.T, h *harness) {
		var increments []string
		for k := range 500 {
			increments = append(increments, fmt.Sprint("TS.INCRBY k", k, " 1 TIMESTAMP 1 LABELS a b"))
		}
		h.must(increments...)
		h.must(increments...)
		require.Less(t, len(h.store.cache.byID), 50)
		h.expect("TS.MRANGE - + FILTER a=b GROUPBY a REDUCE sum", "[ [ a=b [ ] [ [ 1 1000 ] ] ] ]")
	})
}
