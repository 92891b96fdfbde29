package transfer

import (
	"bytes"
	"fmt"
	"strings"
	"testing"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"

	"github.com/varve-tsdb/varve/internal/transfer/stream/streamtest"
	"github.com/varve-tsdb/varve/internal/transfer/table"
)

// The same four samples, in each format.
const (
	cleanCSV = `time,room,temp,power
2026-01-25T10:00:00Z,Küche,21.5,1200.25
2026-01-25T10:01:00Z,Hall,-3.25,13
`
	cleanText = `# TYPE temp gauge
temp{room="Küche"} 21.5 1769335200000
power{room="Küche"} 1200.25 1769335200000
temp{room="Hall"} -3.25 1769335260000
power{room="Hall"} 13 1769335260000
`
	cleanOpenMetrics = `temp{room="Küche"} 21.5 1769335200
power{room="Küche"} 1200.25 1769335200.000
temp{room="Hall"} -3.25 1769335260
power{room="Hall"} 13 1.76933526e9
# EOF
`
	cleanJSON = `{"metric":{"__name__":"temp","room":"Küche"},"values":[21.5],"timestamps":[1769335200000]}
{"metric":{"__name__":"power","room":"Küche"},"values":[1200.25],"timestamps":[1769335200000]}
{"metric":{"__name__":"temp","room":"Hall"},"values":[-3.25],"timestamps":[1769335260000]}
{"metric":{"__name__":"power","room":"Hall"},"values":[13],"timestamps":[1769335260000]}
`
)

var cleanSamples = []string{
	`{__name__="temp", room="Küche"} 21.5 @1769335200000`,
	`{__name__="power", room="Küche"} 1200.25 @1769335200000`,
	`{__name__="temp", room="Hall"} -3.25 @1769335260000`,
	`{__name__="power", room="Hall"} 13 @1769335260000`,
}

func decodeText(text string, o ImportOptions) (*streamtest.Recorder, string, error) {
	var got streamtest.Recorder
	format, err := input{strings.NewReader(text), o, 1 << 20, 42}.decode(&got)
	return &got, format, err
}

func requireClean(t *testing.T, text, format string, o ImportOptions) {
	t.Helper()
	got, found, err := decodeText(text, o)
	require.NoError(t, err)
	require.Empty(t, got.Causes)
	require.Equal(t, format, found)
	require.ElementsMatch(t, cleanSamples, got.Samples)
}

func encoded(e encoding.Encoding) func(string) string {
	return func(text string) string {
		out, _ := e.NewEncoder().String(text)
		return out
	}
}

func replaced(pairs ...string) func(string) string { return strings.NewReplacer(pairs...).Replace }

func gzipped(text string) string {
	var out bytes.Buffer
	w := gzip.NewWriter(&out)
	_, _ = w.Write([]byte(text))
	_ = w.Close()
	return out.String()
}

func TestEveryWayOfSavingGivesTheSameSamples(t *testing.T) {
	utf16 := encoded(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM))
	forms := map[string]func(string) string{
		"clean":            replaced(),
		"byte-order mark":  func(s string) string { return "\ufeff" + s },
		"UTF-16":           utf16,
		"UTF-16 BE":        encoded(unicode.UTF16(unicode.BigEndian, unicode.UseBOM)),
		"UTF-16 unmarked":  encoded(unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)),
		"Windows-1252":     encoded(charmap.Windows1252),
		"CRLF":             replaced("\n", "\r\n"),
		"CR":               replaced("\n", "\r"),
		"mixed line ends":  func(s string) string { return strings.Replace(s, "\n", "\r\n", 2) },
		"no last line end": func(s string) string { return strings.TrimSuffix(s, "\n") },
		"empty lines":      replaced("\n", "\n\n  \n"),
		"trailing spaces":  replaced("\n", " \n"),
		"gzip":             gzipped,
		"gzip of UTF-16":   func(s string) string { return gzipped(utf16(s)) },
		"two gzip members": func(s string) string { return gzipped(s[:30]) + gzipped(s[30:]) },
		"zstd":             func(s string) string { return string(zstd.EncodeTo(nil, []byte(s))) },
	}
	for format, clean := range map[string]string{FormatCSV: cleanCSV, FormatPrometheus: cleanText, FormatOpenMetrics: cleanOpenMetrics, FormatJSONLines: cleanJSON} {
		for name, form := range forms {
			if format == FormatJSONLines && name == "Windows-1252" {
				continue // JSON is Unicode.
			}
			t.Run(format+"/"+name, func(t *testing.T) { requireClean(t, form(clean), format, ImportOptions{}) })
		}
	}
}

func TestEveryFormOfCSVGivesTheSameSamples(t *testing.T) {
	times := func(first, second string) func(string) string {
		return replaced("2026-01-25T10:00:00Z", first, "2026-01-25T10:01:00Z", second)
	}
	above := func(text string) func(string) string { return func(s string) string { return text + s } }
	forms := map[string]func(string) string{
		"semicolons":            replaced(",", ";"),
		"tabs":                  replaced(",", "\t"),
		"decimal commas":        replaced(",", ";", ".", ","),
		"quoted decimal commas": replaced("21.5", `"21,5"`, "1200.25", `"1.200,25"`, "-3.25", `"-3,25"`),
		"thousands commas":      replaced("1200.25", `"1,200.25"`),
		"all quoted":            func(s string) string { return `"` + strings.TrimSuffix(replaced(",", `","`, "\n", "\"\n\"")(s), `"`) },
		"spaces":                replaced(",", " , "),
		"title":                 above("Report 2026\n\n"),
		"padded title":          above("Rooms,,,\n,,,\n"),
		"details":               above("Exported,2026-01-26\nTime,UTC\nRows,2\n"),
		"group names":           above(",,Readings,Readings\n"),
		"sep line":              func(s string) string { return "sep=:\n" + replaced(",", ":")(times("1769335200", "1769335260")(s)) },
		"units":                 replaced("power\n", "power\n,,°C,W\n"),
		"total":                 func(s string) string { return s + "Total,,18.25,1213.25\n" },
		"header again":          replaced("1200.25\n", "1200.25\ntime,room,temp,power\n"),
		"empty rows":            replaced("\n", "\n,,,\n"),
		"empty last column":     replaced("\n", ",\n"),
		"empty cells":           replaced("21.5,", "21.5,\n2026-01-25T10:00:00Z,Küche,,"),
		"separate accents":      replaced("ü", "u\u0308"),
		"time without a name":   replaced("time", "logged"),
		"space for T":           times("2026-01-25 10:00:00", "2026-01-25 10:01:00"),
		"offsets":               times("2026-01-25T11:00:00+01:00", "2026-01-25T05:01:00-05:00"),
		"day first":             times("25/01/2026 10:00", "25/01/2026 10:01"),
		"month first":           times("1/25/2026 10:00 AM", "1/25/2026 10:01 AM"),
		"German Excel": func(s string) string {
			return encoded(charmap.Windows1252)("Übersicht;;;\r\n" + replaced(",", ";", ".", ",", "\n", "\r\n", "~", ".")(times("25~01~2026 10:00", "25~01~2026 10:01")(s)))
		},
	}
	for _, zeros := range []string{"", "000", "000000", "000000000"} {
		forms[fmt.Sprintf("Unix time of %d digits", 10+len(zeros))] = times("1769335200"+zeros, "1769335260"+zeros)
	}
	for name, form := range forms {
		t.Run(name, func(t *testing.T) { requireClean(t, form(cleanCSV), FormatCSV, ImportOptions{}) })
	}
	requireClean(t, times("2026-01-25 11:00:00", "2026-01-25 11:01:00")(cleanCSV), FormatCSV, ImportOptions{CSV: table.Options{Timezone: "Europe/Berlin"}})
}

func TestOtherCodePagesAreNotTakenForWindows1252(t *testing.T) {
	russian := encoded(charmap.Windows1251)(strings.Replace(cleanCSV, "Küche", "Кухня", 1))
	got, _, err := decodeText(russian, ImportOptions{})
	require.Regexp(t, "^line 2: .*--encoding", err.Error())
	require.Empty(t, got.Samples)

	got, _, err = decodeText(russian, ImportOptions{Encoding: "windows-1251"})
	require.NoError(t, err)
	require.Contains(t, got.Samples[0], `room="Кухня"`)

	_, _, err = decodeText(strings.Replace(cleanCSV, "Hall", "B\xfcro", 1), ImportOptions{})
	require.Regexp(t, "^line 3: .*not UTF-8", err.Error())
	_, _, err = decodeText(strings.Replace(cleanCSV, "Küche", "B\xfcro und Küche", 1), ImportOptions{})
	require.Regexp(t, "^line 2: .*mixed with another encoding", err.Error())
}

func TestInputCutShortIsAnError(t *testing.T) {
	for _, whole := range []string{gzipped(cleanJSON), gzipped(cleanCSV), gzipped(cleanText), string(zstd.EncodeTo(nil, []byte(cleanJSON)))} {
		for length := 4; length < len(whole); length++ {
			got, _, err := decodeText(whole[:length], ImportOptions{})
			require.Error(t, err, "%d of %d bytes", length, len(whole))
			require.Subset(t, cleanSamples, got.Samples)
		}
	}
}

func TestDetection(t *testing.T) {
	for text, want := range map[string]string{
		"up 1":                          FormatPrometheus,
		`{"a.b",c="d"} 1`:               FormatPrometheus,
		"up\t1\t1769335200000":          FormatPrometheus,
		"a,b\nup 1\ndown 2":             FormatPrometheus,
		"rubbish\n" + cleanJSON:         FormatJSONLines,
		"# Exported today\n" + cleanCSV: FormatCSV,
		"nothing of the kind":           FormatCSV,
	} {
		require.Equal(t, want, detect([]byte(text)), text)
	}
}

func TestOptionsSurviveTheURL(t *testing.T) {
	want := ImportOptions{Format: FormatCSV, Encoding: "gbk", Labels: []string{"a=b&c", "d=e"}, DryRun: true, CSV: table.Options{
		Delimiter: ";", Decimal: "comma", HeaderLine: 3, TimeColumn: "t", TimeFormat: "ms", DateOrder: "dmy", Timezone: "+01:00",
		RepeatedHour: "later", MetricColumns: []string{"a,b"}, LabelColumns: []string{"c"}, IgnoreColumns: []string{"d"}, KeepLast: true,
	}}
	got, err := parseImportOptions(want.Query().Encode())
	require.NoError(t, err)
	require.Equal(t, want, got)
}

func FuzzDecode(f *testing.F) {
	for _, seed := range []string{cleanCSV, cleanText, cleanJSON, gzipped(cleanOpenMetrics), "\xff\xfea\x00 \x001\x00"} {
		f.Add(seed, "timezone=Europe/Berlin")
	}
	f.Fuzz(func(t *testing.T, text, query string) {
		o, err := parseImportOptions(query)
		if err != nil {
			return
		}
		if _, format, err := decodeText(text, o); err == nil {
			require.NotEmpty(t, format)
		}
	})
}
