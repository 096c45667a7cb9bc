package login

import (
	"bytes"
	"io"
)

// withoutProfile passes on tsh's standard output, up to the profiles that it prints at the end of a login.
// They would stand between the user's ssh command and its output.
type withoutProfile struct {
	out      io.Writer
	hasBegun bool
}

func (w *withoutProfile) Write(printed []byte) (int, error) {
	for line := range bytes.Lines(printed) {
		w.hasBegun = w.hasBegun || bytes.HasPrefix(bytes.TrimLeft(line, "> "), []byte("Profile URL:"))
		if w.hasBegun {
			break
		}
		if _, err := w.out.Write(line); err != nil {
			return 0, err
		}
	}
	return len(printed), nil
}
