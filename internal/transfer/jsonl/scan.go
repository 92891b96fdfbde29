package jsonl

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"

	"github.com/varve-tsdb/varve/internal/transfer/stream"
)

var errCutShort = errors.New("the JSON is cut short: each object must be on one line")

func skipSpace(b []byte) []byte {
	for len(b) > 0 && b[0] <= ' ' {
		b = b[1:]
	}
	return b
}

// cutValue splits b after the JSON value that starts it. It only matches
// brackets and quotes; whoever reads the value checks the rest.
func cutValue(b []byte) (value, rest []byte, err error) {
	depth := 0
	for i := 0; i < len(b); i++ {
		switch b[i] {
		case '"':
			for i++; i < len(b) && b[i] != '"'; i++ {
				if b[i] == '\\' {
					i++
				}
			}
			if depth == 0 && i < len(b) {
				return b[:i+1], b[i+1:], nil
			}
		case '[', '{':
			depth++
		case ']', '}':
			if depth == 0 {
				return bytes.TrimSpace(b[:i]), b[i:], nil
			}
			if depth--; depth == 0 {
				return b[:i+1], b[i+1:], nil
			}
		case ',':
			if depth == 0 {
				return bytes.TrimSpace(b[:i]), b[i:], nil
			}
		}
	}
	return nil, nil, errCutShort
}

// eachField calls visit with the name and the raw value of each field of an
// object. Fields for which flat is true hold arrays of numbers, whose end is
// found without looking at each byte.
func eachField(object []byte, flat func(name []byte) bool, visit func(name, value []byte) error) error {
	b := skipSpace(object)
	if len(b) == 0 || b[0] != '{' {
		return fmt.Errorf("expected a JSON object, found %s", quote(b))
	}
	b = skipSpace(b[1:])
	for more := len(b) == 0 || b[0] != '}'; more; {
		raw, rest, err := cutValue(b)
		if err != nil {
			return err
		}
		name, err := unquote(raw)
		if err != nil {
			return err
		}
		if rest = skipSpace(rest); len(rest) == 0 || rest[0] != ':' {
			return fmt.Errorf("expected a colon after %s", quote(name))
		}
		if rest = skipSpace(rest[1:]); flat != nil && flat(name) {
			raw, rest, err = cutFlatArray(name, rest)
		} else {
			raw, rest, err = cutValue(rest)
		}
		if err != nil {
			return err
		}
		if err := visit(name, raw); err != nil {
			return err
		}
		if b = skipSpace(rest); len(b) == 0 {
			return errCutShort
		}
		if more = b[0] == ','; more {
			b = skipSpace(b[1:])
		} else if b[0] != '}' {
			return fmt.Errorf("expected a comma, found %s", quote(b))
		}
	}
	if b = skipSpace(b[1:]); len(b) > 0 {
		return fmt.Errorf("%s follows the object: each object needs a line of its own", quote(b))
	}
	return nil
}

func cutFlatArray(name, b []byte) (array, rest []byte, err error) {
	if len(b) > 0 && b[0] != '[' {
		return nil, nil, fmt.Errorf("%s is not an array", quote(name))
	}
	end := bytes.IndexByte(b, ']')
	if end < 0 {
		return nil, nil, errCutShort
	}
	return b[:end+1], b[end+1:], nil
}

func unquote(raw []byte) ([]byte, error) {
	if len(raw) < 2 || raw[0] != '"' {
		return nil, fmt.Errorf("expected a string, found %s", quote(raw))
	}
	if _, err := stream.RequireUTF8(raw); err != nil {
		return nil, err
	}
	if bytes.IndexByte(raw, '\\') < 0 {
		return raw[1 : len(raw)-1], nil
	}
	var text string
	err := json.Unmarshal(raw, &text)
	return []byte(text), err
}

func quote(b []byte) string { return stream.Quote(string(b[:min(len(b), 100)])) }

// numbers walks the inside of a flat array. Each read takes one element, sound or not.
type numbers []byte

func numbersOf(array []byte) (numbers, int) {
	if len(array) < 2 {
		return nil, 0
	}
	inside := bytes.TrimSpace(array[1 : len(array)-1])
	if len(inside) == 0 {
		return nil, 0
	}
	return inside, bytes.Count(inside, []byte{','}) + 1
}

// raw takes the next element as it is written.
func (n *numbers) raw() []byte {
	element, rest, _ := bytes.Cut(*n, []byte{','})
	*n = rest
	return bytes.TrimSpace(element)
}

// skip moves past an element of i bytes, if the element ends there.
func (n *numbers) skip(i int) bool {
	switch b := *n; {
	case i == len(b):
		*n = nil
	case b[i] == ',':
		*n = b[i+1:]
	default:
		return false
	}
	return true
}

func (n *numbers) timestamp() (int64, error) {
	b := *n
	var t int64
	i := 0
	for ; i < len(b) && b[i]-'0' <= 9; i++ {
		t = t*10 + int64(b[i]-'0')
	}
	if i > 0 && i <= 18 && n.skip(i) {
		return t, nil
	}
	element := n.raw()
	if t, err := strconv.ParseInt(string(element), 10, 64); err == nil {
		return t, nil
	}
	// A fraction is the sign of seconds, which must not be read as a time in 1970.
	t, ok := stream.ParseMillis(string(element), 0)
	if exact, _ := stream.ParseFloat(string(element)); !ok || exact != float64(t) {
		return 0, fmt.Errorf("the timestamp %s is not a whole number of milliseconds", quote(element))
	}
	return t, nil
}

var powersOfTen = [...]float64{1, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15}

// float reads plain decimals of up to 15 digits itself: both the digits and the
// power of ten are then exact floats, so their quotient is rounded correctly.
func (n *numbers) float() (float64, error) {
	b := *n
	var digits int64
	i := 0
	for ; i < len(b) && b[i]-'0' <= 9; i++ {
		digits = digits*10 + int64(b[i]-'0')
	}
	if i > 0 && i <= 15 && n.skip(i) {
		return float64(digits), nil
	}
	if point := i; i > 0 && i < len(b) && b[i] == '.' {
		for i++; i < len(b) && b[i]-'0' <= 9; i++ {
			digits = digits*10 + int64(b[i]-'0')
		}
		if i <= 16 && n.skip(i) {
			return float64(digits) / powersOfTen[i-point-1], nil
		}
	}
	return parseFloat(n.raw())
}

// maxObject bounds what is handed to encoding/json, whose result can be a
// hundred times larger than its input.
const maxObject = 1 << 20

// objects walks an array of objects, decoding one at a time.
type objects []byte

// objectsOf checks the array's outline and counts its elements.
func objectsOf(array []byte) (objects, int, error) {
	if array == nil {
		return nil, 0, nil
	}
	if len(array) < 2 || array[0] != '[' || array[len(array)-1] != ']' {
		return nil, 0, fmt.Errorf("expected an array, found %s", quote(array))
	}
	first := objects(skipSpace(array[1:]))
	count := 0
	for walk := first; len(walk) > 1; count++ {
		if _, err := walk.next(); err != nil {
			return nil, 0, err
		}
	}
	return first, count, nil
}

func (o *objects) next() ([]byte, error) {
	element, rest, err := cutValue(*o)
	if err != nil {
		return nil, err
	}
	if len(element) == 0 || element[0] != '{' {
		return nil, fmt.Errorf("expected an object, found %s", quote(*o))
	}
	*o = skipSpace(bytes.TrimPrefix(skipSpace(rest), []byte{','}))
	return element, nil
}

func decode[T histogramJSON | exemplarJSON | kindJSON | metadataJSON](raw []byte) (T, error) {
	var decoded T
	if len(raw) > maxObject {
		return decoded, fmt.Errorf("%s is longer than %d bytes", quote(raw), maxObject)
	}
	decoder := json.NewDecoder(bytes.NewReader(raw))
	decoder.DisallowUnknownFields()
	err := decoder.Decode(&decoded)
	return decoded, err
}
