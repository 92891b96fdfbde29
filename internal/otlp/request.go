package otlp

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"mime"
	"net/http"
	"strings"

	"github.com/klauspost/compress/gzip"
	"go.opentelemetry.io/collector/pdata/pmetric"
	"go.opentelemetry.io/collector/pdata/pmetric/pmetricotlp"
	"google.golang.org/protobuf/encoding/protowire"
)

const (
	protobufType = "application/x-protobuf"
	jsonType     = "application/json"

	// maxNesting is the deepest that protobuf messages may nest. The decoder recurses with no limit of its own.
	maxNesting = 100
	// bytesPerMessage is what a message counts against the size limit: an empty one costs far more memory than its two bytes.
	bytesPerMessage = 8
)

var errTooManyMessages = refusef(http.StatusRequestEntityTooLarge, "the request holds more messages than --limits.request-size allows")

// contentTypeOf returns the encoding for the reply, even along with an error.
func contentTypeOf(r *http.Request) (string, error) {
	header := r.Header.Get("Content-Type")
	if name, _, _ := mime.ParseMediaType(header); name == protobufType || name == jsonType {
		return name, nil
	}
	return jsonType, refusef(http.StatusUnsupportedMediaType, "Content-Type %q is neither %s nor %s", header, protobufType, jsonType)
}

func readRequest(r *http.Request, contentType string, limit int64) (pmetric.Metrics, error) {
	body, err := readAtMost(r.Body, limit)
	if err != nil {
		// Unless it is too large, the upload broke off, and sending it again may work.
		return pmetric.Metrics{}, fmt.Errorf("reading the body: %w", err)
	}
	switch encoding := r.Header.Get("Content-Encoding"); strings.ToLower(encoding) {
	case "", "identity":
	case "gzip":
		if body, err = gunzip(body, limit); err != nil {
			return pmetric.Metrics{}, badRequest("gzip", err)
		}
	default:
		return pmetric.Metrics{}, refusef(http.StatusUnsupportedMediaType, "Content-Encoding %q is not supported: use gzip or none", encoding)
	}
	metrics, err := decode(body, contentType, limit/bytesPerMessage)
	if err != nil {
		return pmetric.Metrics{}, badRequest(contentType, err)
	}
	return metrics, nil
}

func badRequest(format string, err error) error {
	if _, ok := errors.AsType[*refusal](err); ok {
		return err
	}
	return refusef(http.StatusBadRequest, "decoding the body as %s: %v", format, err)
}

func readAtMost(r io.Reader, limit int64) ([]byte, error) {
	body, err := io.ReadAll(io.LimitReader(r, limit+1))
	if _, cut := errors.AsType[*http.MaxBytesError](err); cut || int64(len(body)) > limit {
		return nil, refusef(http.StatusRequestEntityTooLarge, "the request is larger than --limits.request-size (%d bytes)", limit)
	}
	return body, err
}

func gunzip(body []byte, limit int64) ([]byte, error) {
	r, err := gzip.NewReader(bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	return readAtMost(r, limit)
}

func decode(body []byte, contentType string, maxMessages int64) (pmetric.Metrics, error) {
	request := pmetricotlp.NewExportRequest()
	metrics := request.Metrics()
	if contentType == protobufType {
		if err := checkShape(body, exportRequest, 0, &maxMessages); err != nil {
			return metrics, err
		}
		return metrics, request.UnmarshalProto(body)
	}
	if int64(bytes.Count(body, []byte("{"))) > maxMessages {
		return metrics, errTooManyMessages
	}
	// The standard parser bounds the nesting and notices trailing bytes; the one for OTLP does neither.
	if err := json.Unmarshal(body, &struct{}{}); err != nil {
		return metrics, err
	}
	return metrics, request.UnmarshalJSON(body)
}

// messageType is a message of the OTLP schema.
type messageType uint8

const (
	leafMessage messageType = iota
	exportRequest
	resourceMetrics
	resourceMessage
	scopeMetrics
	scopeMessage
	metricMessage
	numberData
	histogramData
	exponentialData
	summaryData
	numberPoint
	histogramPoint
	exponentialPoint
	summaryPoint
	exemplarMessage
	keyValue
	anyValue
	arrayValue
	keyValueList
)

// submessages gives, for each message, the fields that repeat or lead to attributes.
var submessages = [...]map[protowire.Number]messageType{
	exportRequest:    {1: resourceMetrics},
	resourceMetrics:  {1: resourceMessage, 2: scopeMetrics, 1000: scopeMetrics},
	resourceMessage:  {1: keyValue, 3: leafMessage},
	scopeMetrics:     {1: scopeMessage, 2: metricMessage},
	scopeMessage:     {3: keyValue},
	metricMessage:    {5: numberData, 7: numberData, 9: histogramData, 10: exponentialData, 11: summaryData, 12: keyValue},
	numberData:       {1: numberPoint},
	histogramData:    {1: histogramPoint},
	exponentialData:  {1: exponentialPoint},
	summaryData:      {1: summaryPoint},
	numberPoint:      {5: exemplarMessage, 7: keyValue},
	histogramPoint:   {8: exemplarMessage, 9: keyValue},
	exponentialPoint: {1: keyValue, 11: exemplarMessage},
	summaryPoint:     {6: leafMessage, 7: keyValue},
	exemplarMessage:  {7: keyValue},
	keyValue:         {2: anyValue},
	anyValue:         {5: arrayValue, 6: keyValueList},
	arrayValue:       {1: anyValue},
	keyValueList:     {1: keyValue},
}

// checkShape bounds the depth and the number of messages before any is allocated.
func checkShape(b []byte, kind messageType, depth int, messagesLeft *int64) error {
	if depth > maxNesting {
		return fmt.Errorf("an attribute is nested more than %d messages deep", maxNesting)
	}
	if *messagesLeft--; *messagesLeft < 0 {
		return errTooManyMessages
	}
	for len(b) > 0 {
		field, wire, n := protowire.ConsumeTag(b)
		if n < 0 {
			return protowire.ParseError(n)
		}
		b = b[n:]
		if n = protowire.ConsumeFieldValue(field, wire, b); n < 0 {
			return protowire.ParseError(n)
		}
		if child, ok := submessages[kind][field]; ok && wire == protowire.BytesType {
			inner, _ := protowire.ConsumeBytes(b)
			if err := checkShape(inner, child, depth+1, messagesLeft); err != nil {
				return err
			}
		}
		b = b[n:]
	}
	return nil
}
