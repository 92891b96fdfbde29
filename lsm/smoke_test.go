package lsm

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestLifeOfAStore(t *testing.T) {
	simulate(t, func(w *world) {
		a, b := key(1, 0, "a"), key(2, 1, "b")
		replica := w.process().replica()
		require.Empty(w, w.contents(replica))

		first := w.writer()
		first.open(1, 2)
		first.flushed(a, "1", b, "1")
		first.put(a, "2")
		first.Abort()

		second := w.writer()
		second.flushed(b, "2")
		second.put(a, "3")
		want := table{a: "123", b: "12"}
		require.Equal(w, want, w.contents(second.Writer))

		keeper := w.process()
		keeper.mergeAll()
		keeper.collect(0)
		time.Sleep(2 * time.Second)
		require.Equal(w, want, w.contents(replica))
		require.Equal(w, want, w.durable())

		copied := newWorld(w.TB)
		_, err := keeper.Backup(w.ctx, copied.bucket)
		require.NoError(w, err)
		require.Equal(w, want, copied.durable())
		require.Equal(w, want, w.contents(copied.writer().Writer))
		require.NoError(w, second.Writer.Close(w.ctx))
	})
}
