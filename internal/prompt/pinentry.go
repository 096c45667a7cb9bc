package prompt

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"

	"github.com/awnumar/memguard"

	"hwagent/internal/platform/terminal"
	"hwagent/internal/text"
)

const (
	maxLine  = 1000 // Assuan's limit, including the newline
	maxLines = 100  // in the response to one command
)

// errDeclined is returned for the declinedCodes, which are libgpg-error's codes for timeout, cancelled, not
// confirmed and fully cancelled.
var (
	errDeclined   = errors.New("declined")
	declinedCodes = map[uint64]bool{62: true, 99: true, 114: true, 198: true}
)

// pinentry returns a method that runs a pinentry program. If tty is not empty, the program is told to use that
// terminal, whose type is term.
func pinentry(program string, env []string, tty, term string) method {
	return method{name: program, ask: func(ctx context.Context, req request) (answer *memguard.LockedBuffer, err error) {
		onOurTerminal := tty == terminal.ControllingPath
		err, _ = runDialog(ctx, []string{program}, env, onOurTerminal, func(r io.Reader, w io.Writer) (err error) {
			answer, err = runPinentry(r, w, req, tty, term)
			return err
		})
		if errors.Is(err, errDeclined) {
			return nil, nil
		}
		return answer, err
	}}
}

// runPinentry exchanges the commands for one prompt with a pinentry. It never sends allow-external-password-cache
// or a key name, so pinentry does not offer to save the PIN.
func runPinentry(r io.Reader, w io.Writer, req request, tty, term string) (*memguard.LockedBuffer, error) {
	a := assuan{r: r, w: w, memory: memguard.NewBuffer(2 * maxLine)}
	defer a.memory.Destroy()
	if _, err := a.readResponse(); err != nil {
		return nil, err
	}
	optional := []string{"SETKEYINFO --clear", "SETTITLE hwagent"}
	if tty != "" {
		optional = append(optional, "OPTION ttyname="+tty, "OPTION ttytype="+cmp.Or(term, "dumb"))
	}
	last := "GETPIN"
	if req.confirm {
		optional = append(optional, "SETOK Allow", "SETCANCEL Deny")
		last = "CONFIRM"
	} else {
		optional = append(optional, "SETPROMPT "+cmp.Or(req.label, "PIN:"))
	}
	for _, command := range optional {
		if _, err := a.call(command); err != nil && !errors.Is(err, errRefused) {
			return nil, err
		}
	}
	required := []string{"SETDESC " + markupDisabler.Replace(req.text), last}
	if req.problem != "" {
		required = []string{required[0], "SETERROR " + req.problem, last}
	}
	var data []byte
	for _, command := range required {
		var err error
		if data, err = a.call(command); err != nil {
			return nil, err
		}
	}
	return terminal.Copy(data), nil
}

var errRefused = errors.New("pinentry answered")

// assuan is a client for Assuan, pinentry's protocol. Everything that it reads stays in its locked buffer: the
// current line in the first half, and the decoded data in the second.
type assuan struct {
	r      io.Reader
	w      io.Writer
	memory *memguard.LockedBuffer
}

// call sends one command, truncated to fit in a line, and returns the response's data. The data is valid until the
// next call.
func (a *assuan) call(command string) ([]byte, error) {
	var line strings.Builder
	for _, r := range command {
		encoded := string(r)
		if r < ' ' || r == '%' {
			encoded = fmt.Sprintf("%%%02X", r)
		}
		if line.Len()+len(encoded) >= maxLine {
			break
		}
		line.WriteString(encoded)
	}
	if _, err := io.WriteString(a.w, line.String()+"\n"); err != nil {
		return nil, err
	}
	return a.readResponse()
}

// readResponse reads lines up to OK or ERR, and returns the decoded data lines.
func (a *assuan) readResponse() ([]byte, error) {
	data := a.memory.Bytes()[maxLine : maxLine : 2*maxLine]
	for range maxLines {
		line, err := a.readLine()
		switch {
		case err != nil:
			return nil, err
		case hasKeyword(line, "D"):
			data = appendDecoded(data, line[min(2, len(line)):])
		case hasKeyword(line, "OK"):
			return data, nil
		case hasKeyword(line, "ERR"):
			number, message, _ := strings.Cut(strings.TrimSpace(string(line[3:])), " ")
			if code, err := strconv.ParseUint(number, 10, 32); err == nil && declinedCodes[code&0xffff] {
				return nil, errDeclined
			}
			return nil, fmt.Errorf("%w: %s", errRefused, text.Clean(message))
		case len(line) > 0 && line[0] != '#' && !hasKeyword(line, "S"):
			// Never quote the line, because it may be the PIN.
			return nil, errors.New("it does not speak pinentry's protocol")
		}
	}
	return nil, errors.New("its response is too long")
}

func (a *assuan) readLine() ([]byte, error) {
	line := a.memory.Bytes()[:maxLine]
	for n := range line {
		if _, err := io.ReadFull(a.r, line[n:n+1]); err != nil {
			return nil, errors.New("it exited without a response")
		}
		if line[n] == '\n' {
			if n > 0 && line[n-1] == '\r' {
				n--
			}
			return line[:n], nil
		}
	}
	return nil, errors.New("it sent a line that is too long")
}

// hasKeyword reports whether the first word of line is word.
func hasKeyword(line []byte, word string) bool {
	for i := range len(word) {
		if i >= len(line) || line[i] != word[i] {
			return false
		}
	}
	return len(line) == len(word) || line[len(word)] == ' '
}

// appendDecoded appends encoded to data, and decodes percent escapes. It never exceeds data's capacity, because
// growing the slice would copy the PIN to the heap.
func appendDecoded(data, encoded []byte) []byte {
	digit := func(i int) int {
		if i >= len(encoded) || encoded[i] < '0' {
			return -1
		}
		return strings.IndexByte("0123456789abcdef", encoded[i]|0x20)
	}
	for i := 0; i < len(encoded) && len(data) < cap(data); i++ {
		b := encoded[i]
		if b == '%' && digit(i+1) >= 0 && digit(i+2) >= 0 {
			b = byte(digit(i+1)<<4 | digit(i+2))
			i += 2
		}
		data = append(data, b)
	}
	return data
}
