package promblock

import (
	"encoding/json"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"testing"

	"github.com/prometheus/prometheus/model/histogram"
	"github.com/prometheus/prometheus/model/labels"
	"github.com/prometheus/prometheus/tsdb"
	"github.com/stretchr/testify/require"

	"github.com/varve-tsdb/varve/internal/transfer/stream/streamtest"
)

var quiet = slog.New(slog.DiscardHandler)

// writeBlock writes the floats 0, 1, … of series "a" a millisecond apart, and one histogram of "h".
func writeBlock(t *testing.T, dir string, start int64, count int) string {
	t.Helper()
	w, err := tsdb.NewBlockWriter(quiet, dir, tsdb.DefaultBlockDuration)
	require.NoError(t, err)
	app := w.Appender(t.Context())
	for i := range count {
		_, err := app.Append(0, labels.FromStrings("__name__", "a", "site", "own"), start+int64(i), float64(i))
		require.NoError(t, err)
	}
	_, err = app.AppendHistogram(0, labels.FromStrings("__name__", "h"), start, &histogram.Histogram{Count: 2, ZeroCount: 2, Sum: 7}, nil)
	require.NoError(t, err)
	require.NoError(t, app.Commit())
	id, err := w.Flush(t.Context())
	require.NoError(t, err)
	require.NoError(t, w.Close())
	return filepath.Join(dir, id.String())
}

func setMeta(t *testing.T, block, field, value string) {
	t.Helper()
	path := filepath.Join(block, "meta.json")
	text, err := os.ReadFile(path)
	require.NoError(t, err)
	var meta map[string]json.RawMessage
	require.NoError(t, json.Unmarshal(text, &meta))
	meta[field] = json.RawMessage(value)
	text, err = json.Marshal(meta)
	require.NoError(t, err)
	require.NoError(t, os.WriteFile(path, text, 0o600))
}

func read(t *testing.T, dir string) (*streamtest.Recorder, error) {
	t.Helper()
	folder, err := Find(dir)
	require.NoError(t, err)
	require.Len(t, folder.Blocks, 1)
	var got streamtest.Recorder
	return &got, folder.Blocks[0].Read(t.Context(), got.Series)
}

func TestTombstonesAndExternalLabels(t *testing.T) {
	const count = 2*stretchSamples + 10
	dir := writeBlock(t, t.TempDir(), 1000, count)
	block, err := tsdb.OpenBlock(quiet, dir, nil, nil)
	require.NoError(t, err)
	require.NoError(t, block.Delete(t.Context(), 1001, 1005, labels.MustNewMatcher(labels.MatchEqual, "__name__", "a")))
	require.NoError(t, block.Close())
	setMeta(t, dir, "thanos", `{"labels":{"site":"eu"},"downsample":{"resolution":0}}`)

	got, err := read(t, dir)
	require.NoError(t, err)
	require.Len(t, got.Samples, count-5+1)
	require.Equal(t, []string{`{__name__="a", site="eu"} 0 @1000`, `{__name__="a", site="eu"} 6 @1006`}, got.Samples[:2])
	require.Regexp(t, `^{__name__="h", site="eu"} 7 @1000 int .* ZeroCount:2 Count:2`, got.Samples[count-5])
	require.Equal(t, stretchSamples, got.Longest)
}

func TestFindInADataFolder(t *testing.T) {
	dir := t.TempDir()
	_, err := Find(dir)
	require.ErrorContains(t, err, "no Prometheus block")

	newer, older := writeBlock(t, dir, 2000, 1), writeBlock(t, dir, 1000, 1)
	replaced, downsampled := filepath.Base(writeBlock(t, dir, 2000, 1)), writeBlock(t, dir, 3000, 1)
	setMeta(t, newer, "compaction", fmt.Sprintf(`{"level":2,"parents":[{"ulid":%q}]}`, replaced))
	setMeta(t, downsampled, "thanos", `{"downsample":{"resolution":300000}}`)
	require.NoError(t, os.Mkdir(filepath.Join(dir, "wal"), 0o700))

	folder, err := Find(dir)
	require.NoError(t, err)
	require.Len(t, folder.Blocks, 2)
	require.Equal(t, []string{older, newer}, []string{folder.Blocks[0].Dir, folder.Blocks[1].Dir})
	require.Len(t, folder.Refusals, 1)
	require.ErrorContains(t, folder.Refusals[0], "block "+filepath.Base(downsampled)+": it is downsampled")
	require.Len(t, folder.Notes, 2)
	require.Contains(t, folder.Notes[0], "wal/")
	require.Contains(t, folder.Notes[1], replaced)
}

func TestDamageIsAnErrorThatNamesTheBlock(t *testing.T) {
	dir := writeBlock(t, t.TempDir(), 1000, 100)
	path := filepath.Join(dir, "chunks", "000001")
	chunks, err := os.ReadFile(path)
	require.NoError(t, err)
	chunks[20] ^= 1
	require.NoError(t, os.WriteFile(path, chunks, 0o600))
	_, err = read(t, dir)
	require.ErrorContains(t, err, "block "+filepath.Base(dir))
	require.ErrorContains(t, err, "checksum")
}
