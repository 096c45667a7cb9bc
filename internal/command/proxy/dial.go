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

// maxDials makes it all but certain that a refusal shows, if that is why the proxy hangs up.
const maxDials = 12

// ErrReported means that the person has been told why the connection has failed.
var ErrReported = errors.New("the connection has failed")

var errCancelled = errors.New("the connection was cancelled")

// A refusedError has tsh's words for a login that the cluster does not take.
type refusedError struct{ error }

// dialNode runs `tsh proxy ssh` until the connection ends. tsh reads ssh's pipe only once it
// has reached the node, so before that it can be run again.
func (c *connection) dialNode(ctx context.Context, user string) error {
	progress.Note(progress.Dial)
	program, err := c.findTsh(ctx)
	if err != nil {
		return err
	}
	ctx, stop := untilHangUp(ctx)
	defer stop()
	// By then the PIN is likely to be cached.
	defer c.refreshListIfOld(ctx)
	defer time.AfterFunc(3*time.Second, func() { c.refreshListIfOld(ctx) }).Stop()

	args := []string{
		"proxy", "ssh", "--no-relogin", // its own login would ask on ssh's pipe
		"--cluster=" + c.Cluster.Name, "--proxy=" + c.Cluster.Proxy, "--user=" + user, "--", c.target(),
	}
	for dials := 1; ; dials++ {
		if ctx.Err() != nil {
			return errCancelled
		}
		said := &stderrFilter{out: os.Stderr}
		pid, err := runOnPipes(ctx, program, args, said)
		if _, hasRun := errors.AsType[*exec.ExitError](err); !hasRun {
			return err
		}
		failure := said.failure()
		progress.Note(failure.step())
		switch {
		case ctx.Err() != nil:
			return ErrReported // ssh has ended, or says that it was interrupted
		case failure == wantsPIN:
			return c.whyNoSignature(ctx, pid)
		case failure == loginRefused:
			return refusedError{fmt.Errorf("%s refuses your login: %s", c.Cluster.Name, refusal.FindString(said.String()))}
		case failure == tshTooOld && dials == 1:
			args = slices.Delete(args, 2, 3)
		case failure == hungUp && dials < maxDials:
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
			return c.passOn(said)
		default:
			if err := tsh.Unreachable(c.Cluster.Proxy, said.String()); err != nil {
				progress.Note(progress.Proxy)
				return err
			}
			return c.passOn(said)
		}
	}
}

// passOn shows tsh's own error.
func (c *connection) passOn(said *stderrFilter) error {
	fmt.Fprint(os.Stderr, text.Plain(said.String()))
	if words := said.inOneLine(); words != "" {
		c.sayFarewell(errors.New("tsh says: " + words))
	}
	return ErrReported
}

// runOnPipes gives tsh ssh's own pipes, so that we copy no byte of the connection.
func runOnPipes(ctx context.Context, program tsh.Program, args []string, stderr *stderrFilter) (pid int, err error) {
	cmd := program.Command(ctx, args...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, stderr
	if err := cmd.Start(); err != nil {
		return 0, err
	}
	err = cmd.Wait()
	if cmd.ProcessState.Success() {
		err = nil // whatever has happened to ctx or the pipes meanwhile
	}
	return cmd.Process.Pid, err
}
