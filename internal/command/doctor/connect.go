package doctor

import (
	"context"
	"fmt"
	"io"
	"net"
	"regexp"
	"slices"
	"time"

	"hwagent/internal/openssh/sshconfig"
	"hwagent/internal/platform/peer"
	"hwagent/internal/route/progress"
	"hwagent/internal/sshsetup"
	"hwagent/internal/text"
)

// A Connection is the result of a real run of ssh. Its text is safe to show.
type Connection struct {
	ExitStatus int    `json:"exit_status"` // It is -1 if ssh did not start or was killed.
	Steps      []Step `json:"steps"`
	// FailedStep is the first step that failed. It is empty if none did, or if several are suspects.
	FailedStep progress.Step `json:"failed_step,omitempty"`
	Error      string        `json:"error,omitempty"`
}

// A Step is one part of a Connection.
type Step struct {
	Name   progress.Step `json:"name"`
	Status Status        `json:"status"`
}

// A Status says what became of a step. The values are stable.
type Status string

// The statuses.
const (
	Passed    Status = "ok"
	Failed    Status = "failed"
	Suspect   Status = "suspect"   // One of the steps with this status has failed.
	Unchecked Status = "unchecked" // The connection did not show whether it works.
	Unused    Status = "unused"    // This host does not need it.
)

// sharedTimeout is for a session on an open ControlMaster connection, which needs no prompt.
const sharedTimeout = 10 * time.Second

// Connect runs the user's ssh to config.Destination, and copies its output to live. That run alone
// decides whether the report is OK. The usual checks follow it, and only serve to explain a failure.
// The first finding is then the cause.
func Connect(ctx context.Context, config Config, live io.Writer) (Report, error) {
	folder, err := sshsetup.DefaultFolder()
	if err != nil {
		return Report{}, err
	}
	call := folder.CallTo(config.Destination)
	fmt.Fprintf(live, "hwagent: connecting to %s; if this hangs, press Ctrl-C to see where\n",
		text.Clean(config.Destination))
	// If ssh rejects its configuration here, the real run will say why.
	resolved, _ := sshconfig.Resolve(ctx, peer.Process{}, call)
	options := probeOptions(resolved)

	// An open master connection would hide every step, so it is bypassed first and then tried separately.
	hasMaster := isListening(resolved.Value("controlpath"))
	fresh := options
	if hasMaster {
		fresh = append(slices.Clone(options), "-oControlPath=none")
	}
	started := time.Now()
	result, err := runSSH(ctx, call, fresh, live)
	if err != nil {
		return Report{}, err
	}
	isShared := hasMaster && result.works()
	if isShared {
		limited, cancel := context.WithTimeout(ctx, sharedTimeout)
		defer cancel()
		if result, err = runSSH(limited, call, options, live); err != nil {
			return Report{}, err
		}
	}
	isInterrupted := ctx.Err() != nil

	// After Ctrl-C, the user still wants to know where it hung.
	e := &examiner{Config: config, ctx: context.WithoutCancel(ctx), findings: []Finding{}}
	host := e.examine()
	d := diagnosis{examiner: e, host: host, attempt: result, uses: e.usesSince(started), isInterrupted: isInterrupted}
	var failed failure
	switch {
	case result.works():
		d.recordSuccess(resolved)
	case isShared:
		failed = d.sharedFailure()
	default:
		failed = d.findFailure()
	}

	connection := &Connection{ExitStatus: result.status, Steps: d.steps(failed)}
	if !result.works() {
		e.putFirst(failed.cause)
		connection.Error = result.errorText()
	}
	if len(failed.steps) == 1 {
		connection.FailedStep = failed.steps[0]
	}
	return Report{OK: result.works(), Findings: e.findings, Host: host, Connection: connection}, nil
}

func isListening(socket string) bool {
	conn, err := net.DialTimeout("unix", socket, time.Second)
	if err == nil {
		conn.Close()
	}
	return err == nil
}

// gitRefusal matches how git-shell, GitHub, GitLab, gitolite and Gitea answer a command that is not git's.
var gitRefusal = regexp.MustCompile(`fatal: unrecognized command '` + probeCommand +
	`'|using ssh to clone a git:// URL|Disallowed command|unknown git/gitolite command|Unknown git command`)

// offersOnlyGit reports whether ssh logged in, and a git server refused the command. Any other
// refusal counts as a failure, because it may come from an account that is disabled.
func (a attempt) offersOnlyGit() bool {
	const sshFailed = 255
	return a.status > 0 && a.status != sshFailed && gitRefusal.MatchString(a.output)
}

func (a attempt) works() bool { return a.status == 0 || a.offersOnlyGit() }

// recordSuccess turns all findings into warnings, because none has stopped ssh. It also adds a warning for
// anything that was not tried.
func (d diagnosis) recordSuccess(resolved sshconfig.ResolvedConfig) {
	e := d.examiner
	for i := range e.findings {
		e.findings[i].Severity = Warning
	}
	if d.attempt.offersOnlyGit() {
		e.add(Warning, "git-only", "the host accepts your key, but only offers git",
			"to check your access to a repository, run: git ls-remote URL")
	}
	if command := resolved.Value("remotecommand"); command != "" {
		e.add(Warning, "remote-command-skipped", "your RemoteCommand was not run: "+text.Clean(command),
			"if ssh still fails, check that command; git, scp and rsync need RemoteCommand none")
	}
}

// putFirst makes cause the first finding, with the severity Broken.
func (e *examiner) putFirst(cause Finding) {
	others := slices.DeleteFunc(e.findings, func(f Finding) bool { return f == cause })
	cause.Severity = Broken
	e.findings = append([]Finding{cause}, others...)
}
