package remotewrite

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"time"

	"github.com/klauspost/compress/s2"
	"golang.org/x/sync/semaphore"
)

const (
	// Buffers that one outsized request has grown past this are dropped rather than reused.
	maxPooledBytes = 8 << 20
	// Memory is claimed as bytes arrive, so that a sender which announces much and stalls holds little.
	readStep = 256 << 10
	// A snappy element of three bytes yields at most 64.
	maxSnappyRatio = 22
)

var errBusy = errors.New("the request buffers are full")

type body struct{ compressed, decoded []byte }

func (h *Handler) tooLarge(what string) error {
	return tooLarge(what, h.options.MaxRequestBytes)
}

func tooLarge(what string, limit int64) error {
	return refusal{http.StatusRequestEntityTooLarge, fmt.Errorf("%s is larger than the limit of %d bytes allows (--limits.request-size)", what, limit)}
}

// readBody fills b.decoded. The caller must call release, even after an error.
func (h *Handler) readBody(ctx context.Context, w http.ResponseWriter, r *http.Request, b *body) (release func(), err error) {
	var received, decoded int64
	release = func() {
		h.receiving.Release(received)
		h.decoding.Release(decoded)
	}
	// Snappy grows data that it cannot compress by at most a sixth.
	limit := h.options.MaxRequestBytes + h.options.MaxRequestBytes/6 + 32
	if r.ContentLength > limit {
		return release, h.tooLarge("the request")
	}
	// A writer that has no deadlines, as in a test, needs none.
	_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(commitTimeout))

	b.compressed = b.compressed[:0]
	for {
		if int64(len(b.compressed)) == received {
			step := int64(readStep)
			if r.ContentLength >= received {
				step = min(step, r.ContentLength-received+1)
			}
			if err := claim(ctx, h.receiving, step); err != nil {
				return release, err
			}
			received += step
			b.compressed = slices.Grow(b.compressed, int(step))
		}
		n, err := r.Body.Read(b.compressed[len(b.compressed):received])
		b.compressed = b.compressed[:len(b.compressed)+n]
		if int64(len(b.compressed)) > limit {
			return release, h.tooLarge("the request")
		}
		if err == io.EOF {
			break
		}
		if err != nil {
			return release, fmt.Errorf("read the request: %w", err)
		}
	}
	_ = http.NewResponseController(w).SetReadDeadline(time.Time{})

	size, err := s2.DecodedLen(b.compressed)
	if err == nil && int64(size) > h.options.MaxRequestBytes {
		return release, h.tooLarge(fmt.Sprintf("the request, %d bytes when decompressed,", size))
	}
	if err != nil || size > maxSnappyRatio*len(b.compressed) {
		return release, errBrokenSnappy
	}
	if err := claim(ctx, h.decoding, int64(size)); err != nil {
		return release, err
	}
	decoded = int64(size)
	out, err := s2.Decode(slices.Grow(b.decoded[:0], size)[:size], b.compressed)
	if err != nil {
		return release, errBrokenSnappy
	}
	b.decoded = out
	return release, nil
}

var errBrokenSnappy = refusal{http.StatusBadRequest, errors.New("the body is not valid snappy (block format)")}

func claim(ctx context.Context, budget *semaphore.Weighted, bytes int64) error {
	if budget.TryAcquire(bytes) {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	if budget.Acquire(ctx, bytes) != nil {
		return errBusy
	}
	return nil
}
