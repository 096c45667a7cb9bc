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

// requestVariable is the environment variable that passes the detachedRequest, as JSON.
const requestVariable = "HWAGENT_LOGIN_FOR_SSH"

type detachedRequest struct {
	Request
	Parent int // This is the PID of the process that waits for the result.
}

var errStillRunning = errors.New("ssh cannot wait any longer, but the login is still running")

// logInDetached starts the detached process and waits for its result. If ctx ends first, the process keeps running.
func (r Request) logInDetached(ctx context.Context, lock *loginLock) error {
	if !hasPTY { // On Windows a login shows no dialog, so there is nothing to keep open after ssh ends.
		ctx, cancel := withLoginTimeout(ctx, loginTimeout)
		defer cancel()
		return r.lockAndLogIn(ctx, lock, nil)
	}
	self, err := os.Executable()
	if err != nil {
		return err
	}
	encoded, _ := json.Marshal(detachedRequest{r, os.Getpid()})
	var errorText strings.Builder
	cmd := exec.Command(self, "login")
	cmd.Env = append(os.Environ(), requestVariable+"="+string(encoded))
	// The child gets new pipes. If it inherited ssh's, their reader would wait for the child to end.
	cmd.Stdout = &errorText
	cmd.Stderr = io.MultiWriter(os.Stderr)
	cmd.SysProcAttr = system.Detached()
	if err := cmd.Start(); err != nil {
		return err
	}
	ended := make(chan error, 1)
	go func() { ended <- cmd.Wait() }()
	select {
	case <-ctx.Done():
		return errStillRunning
	case err := <-ended:
		if errorText.Len() > 0 {
			return errors.New(errorText.String())
		}
		return err
	}
}

// IsDetached reports whether this process was started to log in for an ssh.
func IsDetached() bool { return os.Getenv(requestVariable) != "" }

// RunDetached runs the login in the detached process. It prints any error to standard output, for its parent to report.
func RunDetached(ctx context.Context) error {
	var r detachedRequest
	if err := json.Unmarshal([]byte(os.Getenv(requestVariable)), &r); err != nil {
		return fmt.Errorf("%s: %w", requestVariable, err)
	}
	_ = os.Unsetenv(requestVariable)
	if err := r.run(ctx, loginTimeout); err != nil {
		fmt.Print(err)
	}
	return nil
}

// run waits for the lock only as long as the parent is running. Once tsh has started, only the timeout ends it.
func (r detachedRequest) run(ctx context.Context, timeout time.Duration) error {
	notificationLock := newNotificationLock(r.Folder, r.Cluster.ProxyHost())
	defer notificationLock.release()
	if err := r.awaitClick(ctx, notificationLock); err != nil {
		return err
	}
	lock := newLoginLock(r.Folder, r.Cluster.ProxyHost())
	defer lock.release()
	waiting, stop := whileParentRuns(ctx, r.Parent)
	isNeeded, err := r.acquireLock(waiting, lock, false)
	stop()
	if !isNeeded {
		return err
	}
	ctx, cancel := withLoginTimeout(ctx, timeout)
	defer cancel()
	if err := r.logIn(ctx, lock, nil); err != nil {
		return cmp.Or(context.Cause(ctx), err)
	}
	return nil
}

func withLoginTimeout(ctx context.Context, timeout time.Duration) (context.Context, context.CancelFunc) {
	cause := fmt.Errorf("tsh login did not finish within %s", text.Duration(timeout))
	return context.WithTimeoutCause(ctx, timeout, cause)
}
