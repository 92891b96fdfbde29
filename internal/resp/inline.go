package resp

import (
	"bytes"
	"strconv"
	"strings"
)

const errUnbalancedQuotes = ProtocolError("unbalanced quotes in request")

// parseInline parses a command typed as one line of words.
func (r *Reader) parseInline() (bool, error) {
	line, _, complete := bytes.Cut(r.buf[r.pos:], []byte{'\n'})
	if len(line) > maxInlineBytes {
		return false, ProtocolError("too big inline request")
	}
	if !complete {
		return false, nil
	}
	r.pos += len(line) + 1
	first := len(r.args)
	for {
		if line = bytes.TrimLeft(line, " \t\r"); len(line) == 0 {
			r.finish(first)
			return true, nil
		}
		word, rest, err := cutWord(line)
		if err != nil {
			return false, err
		}
		r.args, line = append(r.args, word), rest
	}
}

func cutWord(line []byte) (word, rest []byte, err error) {
	quote := line[0]
	if quote != '"' && quote != '\'' {
		end := bytes.IndexAny(line, " \t\r")
		if end < 0 {
			end = len(line)
		}
		return line[:end:end], line[end:], nil
	}
	word = []byte{}
	for rest = line[1:]; len(rest) > 0; {
		c, width := rest[0], 1
		switch {
		case c == quote:
			if len(rest) > 1 && strings.IndexByte(" \t\r", rest[1]) < 0 {
				return nil, nil, errUnbalancedQuotes
			}
			return word, rest[1:], nil
		case c == '\\' && len(rest) > 1 && (quote == '"' || rest[1] == quote):
			c, width = unescape(rest)
		}
		word, rest = append(word, c), rest[width:]
	}
	return nil, nil, errUnbalancedQuotes
}

// unescape decodes the backslash sequence that text starts with.
func unescape(text []byte) (c byte, width int) {
	if text[1] == 'x' && len(text) >= 4 {
		if n, err := strconv.ParseUint(string(text[2:4]), 16, 8); err == nil {
			return byte(n), 4
		}
	}
	if i := strings.IndexByte("nrtba", text[1]); i >= 0 {
		return "\n\r\t\b\a"[i], 2
	}
	return text[1], 2
}
