package prompt

import (
	"context"
	"errors"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"

	"github.com/awnumar/memguard"

	"hwagent/internal/platform/terminal"
)

// askpassMethods returns SSH_ASKPASS for each display that has one.
func askpassMethods(displays [][]string) (methods []method) {
	for _, env := range displays {
		program := lookup(append(os.Environ(), env...), "SSH_ASKPASS")
		command := func(_ bool, text string) []string { return []string{program, text} }
		if program != "" {
			methods = append(methods, askpass(program, env, true, command))
		}
	}
	return methods
}

// askpass runs a program that prints the answer and exits with 0. It finds the
// question in its arguments or in HWAGENT_QUESTION. Only by OpenSSH's convention
// is silence a yes: a dialog of our own may have ended without being shown.
func askpass(name string, env []string, silenceIsYes bool, command func(confirm bool, text string) []string) method {
	return method{name: name, ask: func(ctx context.Context, q question) (*memguard.LockedBuffer, error) {
		kind := "SSH_ASKPASS_PROMPT="
		if q.confirm {
			kind += "confirm"
		}
		shown := inert.Replace(q.whole())
		var answer *memguard.LockedBuffer
		env := slices.Concat(env, []string{kind, "HWAGENT_QUESTION=" + shown})
		err, exit := converse(ctx, command(q.confirm, shown), env, false, func(r io.Reader, _ io.Writer) (err error) {
			if answer, err = terminal.ReadLine(r); errors.Is(err, io.EOF) {
				answer, err = memguard.NewBuffer(0), nil
			}
			return err
		})
		succeeded := err == nil && exit == nil
		if succeeded && (!q.confirm || agrees(answer, silenceIsYes)) {
			return answer, nil
		}
		if answer != nil {
			answer.Destroy()
		}
		if _, declined := errors.AsType[*exec.ExitError](exit); declined {
			exit = nil
		}
		return nil, errors.Join(err, exit)
	}}
}

// agrees follows OpenSSH: a confirmation that prints anything but yes is a no.
func agrees(printed *memguard.LockedBuffer, silenceIsYes bool) bool {
	if printed.Size() == 0 {
		return silenceIsYes
	}
	return terminal.IsYes(printed.String())
}

// lookup returns the last value of name in env.
func lookup(env []string, name string) string {
	for _, entry := range slices.Backward(env) {
		if value, ok := strings.CutPrefix(entry, name+"="); ok {
			return value
		}
	}
	return ""
}
