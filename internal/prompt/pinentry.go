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
	maxLine  = 1000 // Assuan's limit, newline included
	maxLines = 100  // in answer to one command
)

// errDeclined stands for libgpg-error's timeout, cancelled, not confirmed and
// fully cancelled.
var (
	errDeclined   = errors.New("declined")
	declinedCodes = map[uint64]bool{62: true, 99: true, 114: true, 198: true}
)

// pinentry points the program at the terminal tty, of the kind term, if there is one.
func pinentry(program string, env []string, tty, term string) method {
	return method{name: program, ask: func(ctx context.Context, q question) (answer *memguard.LockedBuffer, err error) {
		onOurTerminal := tty == terminal.ControllingPath
		err, _ = converse(ctx, []string{program}, env, onOurTerminal, func(r io.Reader, w io.Writer) (err error) {
			answer, err = runPinentry(r, w, q, tty, term)
			return err
		})
		if errors.Is(err, errDeclined) {
			return nil, nil
		}
		return answer, err
	}}
}

// runPinentry never sends allow-external-password-cache or a key name. Without
// them, pinentry does not offer to save the PIN.
func runPinentry(r io.Reader, w io.Writer, q question, tty, term string) (*memguard.LockedBuffer, error) {
	a := assuan{r: r, w: w, memory: memguard.NewBuffer(2 * maxLine)}
	defer a.memory.Destroy()
	if _, err := a.answer(); err != nil {
		return nil, err
	}
	optional := []string{"SETKEYINFO --clear", "SETTITLE hwagent"}
	if tty != "" {
		optional = append(optional, "OPTION ttyname="+tty, "OPTION ttytype="+cmp.Or(term, "dumb"))
	}
	last := "GETPIN"
	if q.confirm {
		optional, last = append(optional, "SETOK Allow", "SETCANCEL Deny"), "CONFIRM"
	} else {
		optional = append(optional, "SETPROMPT "+cmp.Or(q.label, "PIN:"))
	}
	for _, command := range optional {
		if _, err := a.call(command); err != nil && !errors.Is(err, errRefused) {
			return nil, err
		}
	}
	required := []string{"SETDESC " + inert.Replace(q.text), last}
	if q.problem != "" {
		required = []string{required[0], "SETERROR " + q.problem, last}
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

// assuan is the client side of pinentry's protocol. Everything that it reads
// stays in memory: a line in the first half, decoded data in the second.
type assuan struct {
	r      io.Reader
	w      io.Writer
	memory *memguard.LockedBuffer
}

// call sends one line, cut to fit. The data that it returns is valid until the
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
	return a.answer()
}

func (a *assuan) answer() ([]byte, error) {
	data := a.memory.Bytes()[maxLine : maxLine : 2*maxLine]
	for range maxLines {
		line, err := a.readLine()
		switch {
		case err != nil:
			return nil, err
		case starts(line, "D"):
			data = appendDecoded(data, line[min(2, len(line)):])
		case starts(line, "OK"):
			return data, nil
		case starts(line, "ERR"):
			number, message, _ := strings.Cut(strings.TrimSpace(string(line[3:])), " ")
			if code, err := strconv.ParseUint(number, 10, 32); err == nil && declinedCodes[code&0xffff] {
				return nil, errDeclined
			}
			return nil, fmt.Errorf("%w: %s", errRefused, text.Clean(message))
		case len(line) > 0 && line[0] != '#' && !starts(line, "S"):
			return nil, errors.New("it does not speak pinentry's protocol") // never quote it: it may be the PIN
		}
	}
	return nil, errors.New("its answer does not end")
}

func (a *assuan) readLine() ([]byte, error) {
	line := a.memory.Bytes()[:maxLine]
	for n := range line {
		if _, err := io.ReadFull(a.r, line[n:n+1]); err != nil {
			return nil, errors.New("it ended without an answer")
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

func starts(line []byte, word string) bool {
	for i := range len(word) {
		if i >= len(line) || line[i] != word[i] {
			return false
		}
	}
	return len(line) == len(word) || line[len(word)] == ' '
}

// appendDecoded undoes percent escapes. It never outgrows data, which would move
// the PIN to the heap.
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
			b, i = byte(digit(i+1)<<4|digit(i+2)), i+2
		}
		data = append(data, b)
	}
	return data
}
