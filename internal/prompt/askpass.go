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

// askpassMethods returns a method for each display whose environment has SSH_ASKPASS.
func askpassMethods(displays [][]string) (methods []method) {
	for _, env := range displays {
		program := lookupEnv(append(os.Environ(), env...), "SSH_ASKPASS")
		command := func(_ bool, text string) []string { return []string{program, text} }
		if program != "" {
			methods = append(methods, askpass(program, env, true, command))
		}
	}
	return methods
}

// askpass returns a method that runs a program which prints the answer and exits with status 0. The program gets
// the prompt in its arguments and in HWAGENT_QUESTION.
//
// emptyIsYes selects OpenSSH's convention, by which empty output is a confirmation. hwagent's own dialogs must
// print "yes", because they may exit without having been shown.
func askpass(name string, env []string, emptyIsYes bool, command func(confirm bool, text string) []string) method {
	return method{name: name, ask: func(ctx context.Context, req request) (*memguard.LockedBuffer, error) {
		kind := "SSH_ASKPASS_PROMPT="
		if req.confirm {
			kind += "confirm"
		}
		shown := markupDisabler.Replace(req.fullText())
		var answer *memguard.LockedBuffer
		env := slices.Concat(env, []string{kind, "HWAGENT_QUESTION=" + shown})
		argv := command(req.confirm, shown)
		err, exitErr := runDialog(ctx, argv, env, false, func(r io.Reader, _ io.Writer) (err error) {
			answer, err = terminal.ReadLine(r)
			if errors.Is(err, io.EOF) {
				answer, err = memguard.NewBuffer(0), nil
			}
			return err
		})
		succeeded := err == nil && exitErr == nil
		if succeeded && (!req.confirm || isConfirmation(answer, emptyIsYes)) {
			return answer, nil
		}
		if answer != nil {
			answer.Destroy()
		}
		if _, declined := errors.AsType[*exec.ExitError](exitErr); declined {
			exitErr = nil
		}
		return nil, errors.Join(err, exitErr)
	}}
}

// isConfirmation reports whether an askpass program's output confirms. As in OpenSSH, any text but yes declines.
func isConfirmation(printed *memguard.LockedBuffer, emptyIsYes bool) bool {
	if printed.Size() == 0 {
		return emptyIsYes
	}
	return terminal.IsYes(printed.String())
}

// lookup returns the last value of name in env.
func lookupEnv(env []string, name string) string {
	for _, entry := range slices.Backward(env) {
		if value, ok := strings.CutPrefix(entry, name+"="); ok {
			return value
		}
	}
	return ""
}
