package proxy

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"time"

	"hwagent/internal/route/progress"
	"hwagent/internal/teleport/tsh"
	"hwagent/internal/text"
)

// maxDials limits the attempts when the proxy hangs up. If it does so because it refuses the certificate, tsh
// reports that about half of the time (see proxyHungUp), so one of these attempts almost certainly will.
const maxDials = 12

// ErrReported means that the user has already been told why the connection failed.
var ErrReported = errors.New("the connection failed")

var errCancelled = errors.New("the connection was cancelled")

// A refusedError means that the cluster does not accept the login. It includes tsh's message.
type refusedError struct{ error }

// dialNode runs `tsh proxy ssh` until the connection ends. tsh only reads from ssh's pipe once it has reached
// the node, so it is safe to run tsh again after a failure before that point.
func (c *connection) dialNode(ctx context.Context, user string) error {
	progress.Note(progress.Dial)
	program, err := c.findTsh(ctx)
	if err != nil {
		return err
	}
	ctx, stop := cancelOnHangup(ctx)
	defer stop()
	// The node list is refreshed after 3 s or at the end, because the PIN is likely to be cached by then.
	defer c.refreshListIfOld(ctx)
	defer time.AfterFunc(3*time.Second, func() { c.refreshListIfOld(ctx) }).Stop()

	args := []string{
		"proxy", "ssh", "--no-relogin", // tsh's own login would prompt on ssh's pipe.
		"--cluster=" + c.Cluster.Name, "--proxy=" + c.Cluster.Proxy, "--user=" + user, "--", c.target(),
	}
	for dials := 1; ; dials++ {
		if ctx.Err() != nil {
			return errCancelled
		}
		stderr := &stderrFilter{out: os.Stderr}
		pid, err := runOnPipes(ctx, program, args, stderr)
		if _, hasRun := errors.AsType[*exec.ExitError](err); !hasRun {
			return err
		}
		failure := stderr.failure()
		progress.Note(failure.step())
		switch {
		case ctx.Err() != nil:
			return ErrReported // ssh has exited, or reports the interruption itself.
		case failure == wantsPIN:
			return c.whyNoSignature(ctx, pid)
		case failure == loginRefused:
			reason := refusalPattern.FindString(stderr.String())
			return refusedError{fmt.Errorf("%s refuses your login: %s", c.Cluster.Name, reason)}
		case failure == tshTooOld && dials == 1:
			args = slices.Delete(args, 2, 3) // Retry without --no-relogin.
		case failure == proxyHungUp && dials < maxDials:
			// Dial again.
		case (failure == noNode || failure == ambiguousNode) && !c.isPrinted:
			isListCurrent := c.refreshNode(ctx)
			if target := c.target(); target != args[len(args)-1] { // The new list spells the node differently.
				args[len(args)-1] = target
				continue
			}
			if failure == ambiguousNode {
				return c.whyAmbiguous()
			}
			if err := c.whyNoNode(ctx, isListCurrent); err != nil {
				return err
			}
			return c.showTshError(stderr)
		default:
			if err := tsh.Unreachable(c.Cluster.Proxy, stderr.String()); err != nil {
				progress.Note(progress.Proxy)
				return err
			}
			return c.showTshError(stderr)
		}
	}
}

// showTshError prints the error that the filter has held back, and returns ErrReported.
func (c *connection) showTshError(stderr *stderrFilter) error {
	fmt.Fprint(os.Stderr, text.Plain(stderr.String()))
	if message := stderr.oneLine(); message != "" {
		c.reportIfStderrDiscarded(errors.New("tsh says: " + message))
	}
	return ErrReported
}

// runOnPipes runs tsh with ssh's pipes as its standard input and output, so that hwagent does not have to copy
// the connection's data.
func runOnPipes(ctx context.Context, program tsh.Program, args []string, stderr *stderrFilter) (pid int, err error) {
	cmd := program.Command(ctx, args...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, stderr
	if err := cmd.Start(); err != nil {
		return 0, err
	}
	err = cmd.Wait()
	if cmd.ProcessState.Success() {
		err = nil // tsh succeeded, so errors from ctx or from copying its output do not matter.
	}
	return cmd.Process.Pid, err
}
