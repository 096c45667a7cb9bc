package wire

import (
	"bytes"
	"errors"
	"io"
	"testing"
	"testing/iotest"
)

func FuzzRead(f *testing.F) {
	for _, seed := range []string{"", "\x00", "\x00\x00\x00\x00", "\x00\x00\x00\x01\x0b", "\x00\x00\x00\x02\x0b", "\xff\xff\xff\xff", "\x00\x04\x00\x01"} {
		f.Add([]byte(seed))
	}
	f.Add(AppendString(nil, bytes.Repeat([]byte("0123456789"), 1000)))
	f.Fuzz(func(t *testing.T, stream []byte) {
		message, err := Read(iotest.HalfReader(bytes.NewReader(stream)), MaxMessage, nil)
		want, _, whole := CutString(stream)
		switch {
		case len(stream) == 0:
			if !errors.Is(err, io.EOF) {
				t.Errorf("an empty stream gives %v", err)
			}
		case !whole || len(want) == 0 || len(want) > MaxMessage:
			if !errors.Is(err, ErrFraming) {
				t.Errorf("got %q, %v", message, err)
			}
		case err != nil || !bytes.Equal(message, want):
			t.Errorf("got %q, %v; want %q", message, err, want)
		}
	})
}

// A recordingReader records the buffers that it is given to fill.
type recordingReader struct {
	io.Reader
	buffers [][]byte
}

func (r *recordingReader) Read(p []byte) (int, error) {
	r.buffers = append(r.buffers, p)
	return r.Reader.Read(p)
}

func TestReadTrustsNoLengthAndLeavesNoCopy(t *testing.T) {
	secret := bytes.Repeat([]byte("secret"), 500)
	r := &recordingReader{Reader: bytes.NewReader(append([]byte{0, 4, 0, 0}, secret...))}
	if _, err := Read(r, MaxMessage, nil); err == nil {
		t.Fatal("a truncated message was read")
	}
	for _, buffer := range r.buffers {
		if cap(buffer) > 2*len(secret) || bytes.Contains(buffer, []byte("secret")) {
			t.Errorf("a buffer of %d bytes: %.20q", cap(buffer), buffer)
		}
	}
}
