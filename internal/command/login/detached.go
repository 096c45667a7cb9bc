package login

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"

	"hwagent/internal/platform/system"
)

// A login that has no terminal runs in a process of its own, which outlives the ssh that
// has started it. So a dialog or a browser's tab is not for nothing, and serves the next ssh.

// requestVariable has that process's Request, as JSON.
const requestVariable = "HWAGENT_LOGIN_FOR_SSH"

var errGoesOn = errors.New("the login takes longer than ssh waits, and goes on")

func (r Request) logInDetached(ctx context.Context, lock *loginLock) error {
	if !hasPTY { // then nothing would be gained
		return r.logIn(ctx, lock, nil)
	}
	self, err := os.Executable()
	if err != nil {
		return err
	}
	encoded, _ := json.Marshal(r)
	var problem strings.Builder
	cmd := exec.Command(self, "login")
	cmd.Env = append(os.Environ(), requestVariable+"="+string(encoded))
	// It gets pipes of ours. Whoever reads ssh's would else wait until it ends.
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

// IsDetached reports whether this process was started for an ssh.
func IsDetached() bool { return os.Getenv(requestVariable) != "" }

// RunDetached is the work of such a process. What has gone wrong goes to standard output, for its parent to word.
func RunDetached(ctx context.Context) error {
	var r Request
	if err := json.Unmarshal([]byte(os.Getenv(requestVariable)), &r); err != nil {
		return fmt.Errorf("%s: %w", requestVariable, err)
	}
	_ = os.Unsetenv(requestVariable)
	lock := newLoginLock(r.Folder, r.Cluster.ProxyHost())
	defer lock.release()
	if err := r.logIn(ctx, lock, nil); err != nil {
		fmt.Print(err)
	}
	return nil
}
