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
	// enoughTime is the shortest ConnectTimeout within which a user can be expected to log in.
	enoughTime = time.Minute
	// timeLimit ends a login that has no terminal, and any wait for another process's login.
	timeLimit = 10 * time.Minute
)

// A Request is for a valid login to a cluster.
type Request struct {
	Folder   sshsetup.Folder
	Settings sshsetup.Settings
	Cluster  teleport.Cluster
	Refused  string // the Certificates of a login that the cluster has refused
	SSH      SSH
}

// SSH is the one that wants the login.
type SSH struct {
	PID            int
	Purpose        string // such as "SSH login to db.example.com as root"
	BatchMode      bool
	Started        time.Time
	ConnectTimeout time.Duration

	// Ensure fills these in.
	Ran            pivagent.Command
	IsInForeground bool
}

// whyNotOnTerminal is "" if ssh lets the person be asked there.
func (s SSH) whyNotOnTerminal() string {
	switch {
	case s.ConnectTimeout > 0 && s.ConnectTimeout < enoughTime:
		return "ssh's ConnectTimeout gives a login only " + text.Duration(s.ConnectTimeout)
	case s.BatchMode:
		return "ssh runs in BatchMode"
	}
	return ""
}

// Ensure returns a valid login. tsh cannot renew one by itself under ssh: it would
// ask for the PIN on standard input, which is ssh's pipe.
func Ensure(ctx context.Context, r Request) (State, error) {
	lock := newLoginLock(r.Folder, r.Cluster.ProxyHost())
	defer lock.release()
	// tsh overwrites its files in place, so they do not count while it runs.
	if found := r.State(); found.Valid && !lock.isTaken() {
		r.forgetDismissal()
		return found, nil
	}
	r.SSH.Ran = pivagent.CommandBehind(r.SSH.PID)
	job, _ := peer.JobOf(r.SSH.PID)
	r.SSH.IsInForeground = job.IsInForeground()
	ctx, stop := r.SSH.whileItWaits(ctx)
	defer stop()

	var err error
	if console := r.SSH.console(); console != nil {
		defer console.Close()
		err = r.logInOnce(ctx, lock, console)
	} else {
		err = r.logInDetached(ctx, lock)
	}
	now := r.State()
	if now.Valid && ctx.Err() == nil {
		r.forgetDismissal()
		return now, nil
	}
	return now, r.explain(ctx, err, now)
}

// console is nil if there is none on which to ask.
func (s SSH) console() *terminal.Console {
	if s.whyNotOnTerminal() != "" {
		return nil
	}
	console, _ := terminal.OpenConsole()
	return console
}

// logInOnce takes the lock and runs tsh login, unless the login that it has waited for settles the matter.
func (r Request) logInOnce(ctx context.Context, lock *loginLock, console *terminal.Console) error {
	isNeeded, err := r.takeLock(ctx, lock, console != nil)
	if !isNeeded {
		return err
	}
	return r.logIn(ctx, lock, console)
}

// takeLock waits for any other login, and reports whether one is still needed. A failed login is
// not repeated if it could reach the user as well as this process can.
func (r Request) takeLock(ctx context.Context, lock *loginLock, hasConsole bool) (isNeeded bool, err error) {
	other, err := lock.await(ctx)
	if err != nil || r.State().Valid {
		return false, err
	}
	if other == onTerminal || (other == withoutTerminal && !hasConsole) {
		return false, errors.New("the tsh login that another ssh had started was cancelled, or has failed")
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
		lock.announce(true)
		if err := r.logOutIfConfirmed(ctx, program, old.User); err != nil {
			return err
		}
	}
	d := newDialogue(ctx, r, console)
	defer d.close()
	if err := r.checkCanPrompt(ctx, d); err != nil {
		return err
	}

	lock.announce(console != nil)
	watching, stop := context.WithCancel(ctx)
	defer stop()
	go r.giveWay(watching, lock, d)
	defer program.KeepCurrentProxy(r.Cluster.ProxyHost())()
	fmt.Fprintf(d.stderr, "hwagent: your login to %s has ended, so tsh login runs now\n", r.Cluster.Name)
	d.stdout = &withoutProfile{out: d.stdout}
	err = d.logIn(ctx, func() *exec.Cmd { return r.loginCommand(ctx, program, old.User) })
	if err == nil {
		now := r.State()
		d.keepPIN(ctx, now)
		if now.Valid {
			fmt.Fprintf(d.stderr, "hwagent: logged in to %s as %s\n", r.Cluster.Name, text.Clean(now.User))
		}
	} else if console == nil && d.hasInterrupted {
		r.noteDismissal()
	}
	return err
}

func (r Request) loginCommand(ctx context.Context, program tsh.Program, user string) *exec.Cmd {
	cmd := program.Command(ctx, append([]string{"login"}, r.flags(user)...)...)
	cmd.Env = append(cmd.Env, "TELEPORT_RELAY="+r.profile().Relay) // or the login clears it
	return cmd
}

// checkCanPrompt refuses a login that nobody is there for. Single sign-on may need no terminal and
// no dialog, so it is tried without, unless ssh has said that it will not wait.
func (r Request) checkCanPrompt(ctx context.Context, d *dialogue) error {
	switch why := r.SSH.whyNotOnTerminal(); {
	case d.console != nil:
		return nil
	case r.wasDismissed():
		return errWasDismissed
	case why != "" && !d.hasDialogs(ctx):
		return errors.New(why + ", and there is no desktop to ask on")
	}
	return nil
}

// giveWay releases the lock if a valid login appears while one question stays open. The user has
// then logged in elsewhere, and a forgotten prompt should not block other ssh commands.
func (r Request) giveWay(ctx context.Context, lock *loginLock, d *dialogue) {
	const settle = 500 * time.Millisecond // for the other tsh to write all of it
	var lastWithout time.Time             // the last look, during this question, that found no login
	for clock.Sleep(ctx, parentPoll) == nil {
		switch {
		case !d.isAsking():
			lastWithout = time.Time{}
		case !r.State().Valid:
			lastWithout = time.Now()
		case !lastWithout.IsZero() && time.Since(lastWithout) > settle:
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
	cutOff, isCutOff := errors.AsType[cutOffError](context.Cause(ctx))
	switch {
	case errors.Is(err, errGoesOn):
		advice = "finish the login where it asks, or run: " + command + "; then run this command again"
	case isCutOff:
		err = cutOff
	case ctx.Err() != nil:
		err = errCancelled
	case err == nil:
		err = errors.New("tsh login has left no valid login")
	}
	return fmt.Errorf("not logged in to %s: %w\nhwagent: %s", r.Cluster.Name, err, advice)
}

func warn(message string) { fmt.Fprintln(os.Stderr, "hwagent:", text.Lines(message)) }
