package prompt

import (
	"context"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"time"
)

// exitWait is how long a dialog gets to put the terminal back before it is killed.
const exitWait = 500 * time.Millisecond

// A talker reads a program's output, and writes its input.
type talker func(io.Reader, io.Writer) error

// isUnset reports whether an entry of an environment is "NAME=", which we take to unset NAME.
func isUnset(entry string) bool { return strings.IndexByte(entry, '=') == len(entry)-1 }

// converse runs a dialog program and talks to it over unbuffered pipes, so that
// its answer goes from the kernel straight to where talk reads it. The program is
// ended when ctx is. converse returns the error of talk, and that of the program.
func converse(ctx context.Context, argv, env []string, onTerminal bool, talk talker) (err, exit error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	cmd := exec.CommandContext(ctx, argv[0], argv[1:]...)
	cmd.Env, cmd.WaitDelay = append(os.Environ(), env...), exitWait
	cmd.Env = slices.DeleteFunc(cmd.Environ(), isUnset)
	configureChild(cmd, onTerminal)
	in, err := cmd.StdinPipe()
	if err != nil {
		return err, nil
	}
	out, err := cmd.StdoutPipe()
	if err != nil {
		return err, nil
	}
	if err := cmd.Start(); err != nil {
		return err, nil
	}
	defer context.AfterFunc(ctx, func() { out.Close() })() // a wrapper's child may hold it open
	err = talk(out, in)
	in.Close()
	defer time.AfterFunc(2*exitWait, cancel).Stop()
	return err, cmd.Wait()
}
