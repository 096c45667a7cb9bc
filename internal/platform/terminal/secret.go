package terminal

import (
	"errors"
	"io"

	"github.com/awnumar/memguard"
)

// maxSecret is long enough for a management key in hex. Longer input is truncated.
const maxSecret = 128

// ReadLine reads one line from a pipe into locked memory, and reads nothing past the newline. It returns
// io.EOF only if there was no input at all.
func ReadLine(r io.Reader) (*memguard.LockedBuffer, error) {
	line := memguard.NewBuffer(maxSecret + 1)
	defer line.Destroy()
	b, n := line.Bytes(), 0
	for ; ; n = min(n+1, maxSecret) {
		_, err := io.ReadFull(r, b[n:n+1])
		if err != nil && (n == 0 || !errors.Is(err, io.EOF)) {
			return nil, err
		}
		if err != nil || b[n] == '\n' {
			break
		}
	}
	if n > 0 && b[n-1] == '\r' {
		n--
	}
	return Copy(b[:n]), nil
}

// Copy returns secret in a new locked buffer. It copies byte by byte, which keeps the secret out of vector
// registers.
func Copy(secret []byte) *memguard.LockedBuffer {
	buf := memguard.NewBuffer(len(secret))
	for i, b := 0, buf.Bytes(); i < len(b); i++ {
		b[i] = secret[i]
	}
	return buf
}
