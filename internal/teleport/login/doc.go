// Package login runs `tsh login` so that one entry of the PIN serves both tsh and the agent.
// It runs in commands and never in the daemon, so it never sees a cached PIN.
//
// # When is a login started?
//
// There are two triggers. The agent, `hwagent route` and a refresh of a node list never start one.
//
//   - The user runs `hwagent login`, which calls Run. That always runs tsh, and waits for no other login.
//   - ssh runs `hwagent proxy`, which calls Ensure before it connects. Ensure runs tsh only if there is
//     no valid login. If the cluster then refuses a login that has not expired, `hwagent proxy` calls
//     Ensure once more. That needs a terminal, because the user has to confirm a logout first.
//
// Ensure holds a lock for each proxy, so concurrent ssh commands share one login. It starts none if
// the login that it waited for has failed (acquireLock), or if the user has dismissed this command's last
// login or cannot be asked (checkCanPrompt). An ssh on a terminal ignores a dismissal, and tries again
// after a failed login that had no terminal.
//
// # Where does it run?
//
// Run runs tsh from its own process. It prompts on the terminal, or in dialogs if there is none.
// For Ensure, the first case that applies counts:
//
//   - If ssh is in the foreground of a terminal, and has neither BatchMode nor a ConnectTimeout under a
//     minute, `hwagent proxy` runs tsh and prompts on that terminal. The login ends when ssh does.
//     A terminal that a full-screen program is using, such as an editor that runs git, does not count.
//   - On Windows, `hwagent proxy` runs tsh without a terminal.
//   - Otherwise a detached `hwagent login` (RunDetached) runs tsh and prompts in dialogs. It outlives ssh,
//     for up to 10 minutes. If ssh is a background program and a dialog would take the keyboard, it shows
//     a notification first, and starts tsh only after a click.
//
// # Files
//
//	login.go             Ensure: whether an ssh needs a login, and where the user is asked
//	command.go           Run, which is `hwagent login`
//	state.go             what counts as a valid login
//	detached.go          the detached process
//	notification.go      the notification before a background program's login
//	dismissal.go         the commands that may start no further login
//	lock.go              the lock that lets one ssh at a time log in
//	logout.go            the logout after the cluster has refused a login
//	wait.go, process_*   ending a login when ssh ends or is suspended
//	interaction.go       running tsh, and running it again after a wrong password
//	answer_*.go          answering each of tsh's prompts
//	prompt_unix.go       recognizing tsh's prompts
//	pin_unix.go, pin.go  checking the PIN with the card, sending it to tsh, and caching it
//	pty_unix.go          the pseudo-terminal from which tsh reads
//	stdout.go            hiding the profiles that tsh prints after a login
package login
