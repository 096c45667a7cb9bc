package login

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"time"

	"hwagent/internal/platform/clock"
	"hwagent/internal/platform/peer"
	"hwagent/internal/platform/system"
	"hwagent/internal/platform/terminal"
	"hwagent/internal/sshsetup"
	"hwagent/internal/teleport"
	"hwagent/internal/teleport/tsh"
	"hwagent/internal/text"
	"hwagent/pivagent"
)

const (
	// minConnectTimeout is the shortest ConnectTimeout within which a user can be expected to log in.
	minConnectTimeout = time.Minute
	// loginTimeout ends a login that has no terminal, and any wait for another process's login.
	loginTimeout = 10 * time.Minute
)

// A Request asks for a valid login to a cluster. It is passed to the detached process as JSON.
type Request struct {
	Folder   sshsetup.Folder
	Settings sshsetup.Settings
	Cluster  teleport.Cluster
	Refused  string // This is the State.Certificates of a login that the cluster has refused, or "".
	SSH      SSH
}

// SSH describes the ssh process that needs the login.
type SSH struct {
	PID            int
	Purpose        string // An example is "SSH login to db.example.com as root".
	BatchMode      bool
	Started        time.Time
	ConnectTimeout time.Duration

	// Ensure sets these. Ran is the command that the user ran, which is ssh or a program that has started it.
	Ran            pivagent.Command
	IsInForeground bool
}

// whyNotOnTerminal returns why ssh's settings rule out a prompt on its terminal, or "" if they allow one.
func (s SSH) whyNotOnTerminal() string {
	switch {
	case s.ConnectTimeout > 0 && s.ConnectTimeout < minConnectTimeout:
		return "ssh's ConnectTimeout gives a login only " + text.Duration(s.ConnectTimeout)
	case s.BatchMode:
		return "ssh runs in BatchMode"
	}
	return ""
}

// Ensure returns a valid login, and runs `tsh login` if there is none. tsh cannot log in by itself
// under ssh, because it would read the PIN from standard input, which is ssh's pipe.
func Ensure(ctx context.Context, r Request) (State, error) {
	lock := newLoginLock(r.Folder, r.Cluster.ProxyHost())
	defer lock.release()
	// tsh overwrites its files in place, so they cannot be trusted while another login is running.
	if found := r.State(); found.Valid && !lock.mayBeHeld() {
		r.clearDismissals()
		return found, nil
	}
	r.SSH.Ran = pivagent.CommandBehind(r.SSH.PID)
	job, _ := peer.JobOf(r.SSH.PID)
	r.SSH.IsInForeground = job.IsInForeground()
	ctx, stop := r.SSH.whileWaiting(ctx)
	defer stop()

	var err error
	if console := r.SSH.console(); console != nil {
		defer console.Close()
		err = r.lockAndLogIn(ctx, lock, console)
	} else {
		err = r.logInDetached(ctx, lock)
	}
	now := r.State()
	if now.Valid && ctx.Err() == nil {
		r.clearDismissals()
		return now, nil
	}
	return now, r.explain(ctx, err, now)
}

// console returns the terminal on which to prompt. It returns nil if there is none, or if ssh's settings rule it out.
func (s SSH) console() *terminal.Console {
	if s.whyNotOnTerminal() != "" {
		return nil
	}
	console, _ := terminal.OpenConsole()
	return console
}

// lockAndLogIn takes the lock and runs tsh login, unless another login has made that unnecessary meanwhile.
func (r Request) lockAndLogIn(ctx context.Context, lock *loginLock, console *terminal.Console) error {
	isNeeded, err := r.acquireLock(ctx, lock, console != nil)
	if !isNeeded {
		return err
	}
	return r.logIn(ctx, lock, console)
}

// acquireLock waits for any other login, and reports whether one is still needed. If the other login
// has failed, it is only repeated if that one had no terminal and this process has one.
func (r Request) acquireLock(ctx context.Context, lock *loginLock, hasConsole bool) (isNeeded bool, err error) {
	other, err := lock.acquire(ctx)
	if err != nil || r.State().Valid {
		return false, err
	}
	if other == onTerminal || (other == withoutTerminal && !hasConsole) {
		return false, errors.New("the tsh login started by another ssh was cancelled or failed")
	}
	return true, nil
}

// logIn runs tsh login. The caller holds the lock.
func (r Request) logIn(ctx context.Context, lock *loginLock, console *terminal.Console) error {
	old := r.State()
	program, err := tsh.Find(ctx, r.Settings, r.Cluster.Home)
	if err != nil {
		return err
	}
	if old.isRefused {
		if console == nil {
			return errRefused
		}
		lock.markRunning(true)
		if err := r.logOutIfConfirmed(ctx, program, old.User); err != nil {
			return err
		}
	}
	in := newInteraction(ctx, r, console)
	defer in.close()
	if err := r.checkCanPrompt(ctx, in); err != nil {
		return err
	}

	lock.markRunning(console != nil)
	watching, stop := context.WithCancel(ctx)
	defer stop()
	go r.releaseIfLoggedInElsewhere(watching, lock, in)
	restoreCurrentProxy := program.KeepCurrentProxy(r.Cluster.ProxyHost())
	defer restoreCurrentProxy()
	fmt.Fprintf(in.stderr, "hwagent: your login to %s has expired; running tsh login\n", r.Cluster.Name)
	in.stdout = &profileFilter{out: in.stdout}
	err = in.logIn(ctx, func() *exec.Cmd { return r.loginCommand(ctx, program, old.User) })
	if err == nil {
		now := r.State()
		in.cachePIN(ctx, now)
		if now.Valid {
			fmt.Fprintf(in.stderr, "hwagent: logged in to %s as %s\n", r.Cluster.Name, text.Clean(now.User))
		}
	} else if console == nil && in.hasInterruptedUser {
		r.recordDismissal()
	}
	return err
}

func (r Request) loginCommand(ctx context.Context, program tsh.Program, user string) *exec.Cmd {
	args := append([]string{"login"}, r.flags(user)...)
	cmd := program.Command(ctx, args...)
	cmd.Env = append(cmd.Env, "TELEPORT_RELAY="+r.profile().Relay) // Otherwise the login clears the profile's relay.
	return cmd
}

// checkCanPrompt returns an error if a login without a terminal should not start. Single sign-on may need
// neither a terminal nor a dialog, so it is tried without them, unless ssh has BatchMode or a short ConnectTimeout.
func (r Request) checkCanPrompt(ctx context.Context, in *interaction) error {
	switch why := r.SSH.whyNotOnTerminal(); {
	case in.console != nil:
		return nil
	case r.wasDismissed():
		return errDismissed
	case why != "" && !in.hasDialogs(ctx):
		return errors.New(why + ", and there is no desktop to ask on")
	}
	return nil
}

// releaseIfLoggedInElsewhere releases the lock if a valid login appears while one prompt stays open. The user
// has then logged in elsewhere, and a forgotten prompt should not block other ssh commands.
func (r Request) releaseIfLoggedInElsewhere(ctx context.Context, lock *loginLock, in *interaction) {
	const settle = 500 * time.Millisecond // The other tsh needs time to write all its files.
	var lastInvalid time.Time             // This is when the login was last found invalid during the current prompt.
	for clock.Sleep(ctx, pollInterval) == nil {
		switch {
		case !in.isPrompting():
			lastInvalid = time.Time{}
		case !r.State().Valid:
			lastInvalid = time.Now()
		case !lastInvalid.IsZero() && time.Since(lastInvalid) > settle:
			lock.release()
			return
		}
	}
}

// explain returns an error that says why there is no login, and what to run.
func (r Request) explain(ctx context.Context, err error, now State) error {
	command := text.ShellCommand("hwagent login", r.flags(now.User)...)
	if now.isRefused {
		command = text.ShellCommand("tsh", r.logoutArgs(now.User)...) + system.Then + command
	}
	advice := "run: " + command
	aborted, isAborted := errors.AsType[abortedError](context.Cause(ctx))
	switch {
	case errors.Is(err, errStillRunning):
		advice = "finish the login at its prompt, or run: " + command + "; then run this command again"
	case isAborted:
		err = aborted
	case ctx.Err() != nil:
		err = errCancelled
	case err == nil:
		err = errors.New("tsh login finished, but there is still no valid login")
	}
	return fmt.Errorf("not logged in to %s: %w\nhwagent: %s", r.Cluster.Name, err, advice)
}

func warn(message string) { fmt.Fprintln(os.Stderr, "hwagent:", text.Lines(message)) }
