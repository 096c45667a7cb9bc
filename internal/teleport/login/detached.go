package login

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"time"

	"hwagent/internal/platform/system"
	"hwagent/internal/text"
)

// A login that has no terminal runs in a detached process, which outlives the ssh that started it.
// A dialog or browser tab is then not wasted if ssh gives up, because the login serves the next ssh.

// requestVariable holds the detachedRequest, as JSON.
const requestVariable = "HWAGENT_LOGIN_FOR_SSH"

type detachedRequest struct {
	Request
	Parent int // the process that waits for the result
}

var errGoesOn = errors.New("the login takes longer than ssh waits, and goes on")

func (r Request) logInDetached(ctx context.Context, lock *loginLock) error {
	if !hasPTY { // No dialog could outlive ssh here.
		ctx, cancel := withTimeLimit(ctx, timeLimit)
		defer cancel()
		return r.logInOnce(ctx, lock, nil)
	}
	self, err := os.Executable()
	if err != nil {
		return err
	}
	encoded, _ := json.Marshal(detachedRequest{r, os.Getpid()})
	var problem strings.Builder
	cmd := exec.Command(self, "login")
	cmd.Env = append(os.Environ(), requestVariable+"="+string(encoded))
	// The child gets new pipes. If it inherited ssh's, their reader would wait for the child to end.
	cmd.Stdout, cmd.Stderr = &problem, io.MultiWriter(os.Stderr)
	cmd.SysProcAttr = system.Detached()
	if err := cmd.Start(); err != nil {
		return err
	}
	ended := make(chan error, 1)
	go func() { ended <- cmd.Wait() }()
	select {
	case <-ctx.Done():
		return errGoesOn
	case err := <-ended:
		if problem.Len() > 0 {
			return errors.New(problem.String())
		}
		return err
	}
}

// IsDetached reports whether this process was started to log in for an ssh.
func IsDetached() bool { return os.Getenv(requestVariable) != "" }

// RunDetached is the work of such a process. It prints any failure to standard output, for its parent to report.
func RunDetached(ctx context.Context) error {
	var r detachedRequest
	if err := json.Unmarshal([]byte(os.Getenv(requestVariable)), &r); err != nil {
		return fmt.Errorf("%s: %w", requestVariable, err)
	}
	_ = os.Unsetenv(requestVariable)
	if err := r.run(ctx, timeLimit); err != nil {
		fmt.Print(err)
	}
	return nil
}

// run waits for the lock only as long as the parent is there. Once tsh runs, only the limit ends it.
func (r detachedRequest) run(ctx context.Context, limit time.Duration) error {
	noticeLock := newNotificationLock(r.Folder, r.Cluster.ProxyHost())
	defer noticeLock.release()
	if err := r.awaitClick(ctx, noticeLock); err != nil {
		return err
	}
	lock := newLoginLock(r.Folder, r.Cluster.ProxyHost())
	defer lock.release()
	waiting, stop := whileParentRuns(ctx, r.Parent)
	isNeeded, err := r.takeLock(waiting, lock, false)
	stop()
	if !isNeeded {
		return err
	}
	ctx, cancel := withTimeLimit(ctx, limit)
	defer cancel()
	if err := r.logIn(ctx, lock, nil); err != nil {
		return cmp.Or(context.Cause(ctx), err)
	}
	return nil
}

func withTimeLimit(ctx context.Context, limit time.Duration) (context.Context, context.CancelFunc) {
	return context.WithTimeoutCause(ctx, limit, fmt.Errorf("tsh login has not finished within %s", text.Duration(limit)))
}
