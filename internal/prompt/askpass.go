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

// askpassMethods follows OpenSSH: SSH_ASKPASS is used on a desktop, or when
// SSH_ASKPASS_REQUIRE is "force". One that cannot reach a display fails just as
// it does when it is cancelled, so it comes after the pinentries.
func askpassMethods(desktops [][]string, blind []string) (methods []method) {
	require := os.Getenv("SSH_ASKPASS_REQUIRE")
	if require == "force" && len(desktops) == 0 {
		desktops = [][]string{blind}
	}
	for _, env := range desktops {
		if program := lookup(append(os.Environ(), env...), "SSH_ASKPASS"); program != "" && require != "never" {
			methods = append(methods, askpass(program, env, true, func(_ bool, text string) []string { return []string{program, text} }))
		}
	}
	return methods
}

// askpass runs a program that prints the answer and exits with 0. It finds the
// question in its arguments or in HWAGENT_QUESTION. Only by OpenSSH's convention
// is silence a yes: a dialog of our own may have ended without being shown.
func askpass(name string, env []string, openSSH bool, command func(confirm bool, text string) []string) method {
	return method{name, func(ctx context.Context, q question) (*memguard.LockedBuffer, error) {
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
		// As with OpenSSH, a confirmation that prints anything but yes is a no.
		if err == nil && exit == nil && (!q.confirm || (openSSH && answer.Size() == 0) || terminal.IsYes(answer.String())) {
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

// lookup returns the last value of name in env.
func lookup(env []string, name string) string {
	for _, entry := range slices.Backward(env) {
		if value, ok := strings.CutPrefix(entry, name+"="); ok {
			return value
		}
	}
	return ""
}
