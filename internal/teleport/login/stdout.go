package login

import (
	"bytes"
	"io"
)

// A profileFilter copies tsh's standard output, up to the profiles that tsh prints at the end of a login.
// They would otherwise appear between the user's ssh command and its output.
type profileFilter struct {
	out        io.Writer
	sawProfile bool
}

func (w *profileFilter) Write(printed []byte) (int, error) {
	for line := range bytes.Lines(printed) {
		w.sawProfile = w.sawProfile || bytes.HasPrefix(bytes.TrimLeft(line, "> "), []byte("Profile URL:"))
		if w.sawProfile {
			break
		}
		if _, err := w.out.Write(line); err != nil {
			return 0, err
		}
	}
	return len(printed), nil
}
