// Package wire frames ssh-agent messages.
package wire

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
)

// MaxMessage is the limit of OpenSSH's agent and clients.
const MaxMessage = 256 << 10

// Message numbers, from OpenSSH's PROTOCOL.agent.
const (
	Failure           = 5
	Success           = 6
	ListRequest       = 11
	ListAnswer        = 12
	SignRequest       = 13
	SignAnswer        = 14
	Add               = 17
	Remove            = 18
	RemoveAll         = 19
	Lock              = 22
	Unlock            = 23
	AddConstrained    = 25
	Extension         = 27
	ExtensionFailure  = 28
	ExtensionResponse = 29
)

// ErrFraming means that a message was truncated or had an invalid length. The stream cannot be used after that.
var ErrFraming = errors.New("bad message")

// Read returns the next message, which is not empty and not over limit. Memory
// grows with the bytes that arrive, not with the length that was announced, and
// no other copy is left behind: the message may hold a key or a PIN. If started
// is not nil, it is called once the first byte has arrived.
func Read(r io.Reader, limit int, started func()) ([]byte, error) {
	var header [4]byte
	if _, err := io.ReadFull(r, header[:1]); err != nil {
		return nil, err
	}
	if started != nil {
		started()
	}
	if _, err := io.ReadFull(r, header[1:]); err != nil {
		return nil, fmt.Errorf("%w: truncated length: %w", ErrFraming, err)
	}
	announced := binary.BigEndian.Uint32(header[:])
	if announced == 0 || announced > uint32(limit) {
		return nil, fmt.Errorf("%w: %d bytes long, but the limits are 1 and %d", ErrFraming, announced, limit)
	}
	var message []byte
	for size := int(announced); len(message) < size; {
		grown := make([]byte, min(size, max(2048, 2*len(message))))
		have := copy(grown, message)
		clear(message)
		message = grown
		if _, err := io.ReadFull(r, message[have:]); err != nil {
			clear(message)
			return nil, fmt.Errorf("%w: truncated: %w", ErrFraming, err)
		}
	}
	return message, nil
}

// Write sends one message, and leaves no copy of it.
func Write(w io.Writer, message []byte) error {
	frame := AppendString(make([]byte, 0, 4+len(message)), message)
	defer clear(frame)
	_, err := w.Write(frame)
	return err
}

// Call sends a message and reads a reply of up to limit bytes.
func Call(conn io.ReadWriter, message []byte, limit int) ([]byte, error) {
	if err := Write(conn, message); err != nil {
		return nil, err
	}
	return Read(conn, limit, nil)
}

// CallWithParts is like Call, for a message that contains a secret. It writes the parts one by one, so that none
// is copied.
func CallWithParts(conn io.ReadWriter, parts [][]byte, limit int) ([]byte, error) {
	size := 0
	for _, part := range parts {
		size += len(part)
	}
	for _, part := range append([][]byte{binary.BigEndian.AppendUint32(nil, uint32(size))}, parts...) {
		if len(part) == 0 { // On a named pipe, an empty write would end the message.
			continue
		}
		if _, err := conn.Write(part); err != nil {
			return nil, err
		}
	}
	return Read(conn, limit, nil)
}

// AppendString appends s with its length, as SSH encodes strings.
func AppendString[S string | []byte](b []byte, s S) []byte {
	return append(binary.BigEndian.AppendUint32(b, uint32(len(s))), s...)
}

// CutString splits the first string off b, without copying.
func CutString(b []byte) (s, rest []byte, ok bool) {
	if len(b) < 4 || uint64(binary.BigEndian.Uint32(b)) > uint64(len(b)-4) {
		return nil, nil, false
	}
	end := 4 + int(binary.BigEndian.Uint32(b))
	return b[4:end], b[end:], true
}
