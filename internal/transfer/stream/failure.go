package stream

import (
	"errors"
	"strings"
	"unicode"
)

const failureMark = "# ERROR export failed: "

// FailureLine ends an export that could not be finished, in every format. Its
// text is one cell to a spreadsheet.
func FailureLine(cause error) string {
	const longest = 2000
	message := strings.Map(func(r rune) rune {
		if unicode.IsControl(r) || r == ',' || r == ';' {
			return ' '
		}
		return r
	}, cause.Error())
	return failureMark + strings.ToValidUTF8(message[:min(len(message), longest)], "") + "\n"
}

// FailureOf returns the cause that a FailureLine gives.
func FailureOf(line string) (cause string, failed bool) {
	return strings.CutPrefix(line, failureMark)
}

// checkFailure makes the import of a failed export fail too.
func checkFailure(line []byte, number int) error {
	if len(line) < len(failureMark) || string(line[:len(failureMark)]) != failureMark {
		return nil
	}
	return LineError(number, errors.New("the export that wrote this file failed here, so data is missing: "+Quote(string(line[len(failureMark):]))))
}
