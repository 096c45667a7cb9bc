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

// exitTimeout is how long a dialog program gets to restore the terminal before it is killed.
const exitTimeout = 500 * time.Millisecond

// An exchangeFunc reads a program's output and writes its input.
type exchangeFunc func(io.Reader, io.Writer) error

// isUnset reports whether an environment entry has the form "NAME=", which this package uses to unset NAME.
func isUnset(entry string) bool { return strings.IndexByte(entry, '=') == len(entry)-1 }

// runDialog runs a dialog program, and calls exchange with its pipes. The pipes are unbuffered, so the answer goes
// straight from the kernel into the memory that exchange reads into. The program is stopped when ctx ends. err is
// from starting the program or from exchange, and exitErr is from the program's exit.
func runDialog(ctx context.Context, argv, env []string, onTerminal bool, exchange exchangeFunc) (err, exitErr error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	cmd := exec.CommandContext(ctx, argv[0], argv[1:]...)
	cmd.WaitDelay = exitTimeout
	cmd.Env = append(os.Environ(), env...)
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
	// Killing a wrapper script does not end the read, because its child may still hold the pipe open.
	stopClosing := context.AfterFunc(ctx, func() { out.Close() })
	defer stopClosing()
	err = exchange(out, in)
	in.Close()
	killTimer := time.AfterFunc(2*exitTimeout, cancel)
	defer killTimer.Stop()
	return err, cmd.Wait()
}
