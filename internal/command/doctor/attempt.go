package doctor

import (
	"context"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"time"

	"hwagent/internal/files"
	"hwagent/internal/openssh"
	"hwagent/internal/openssh/sshconfig"
	"hwagent/internal/route/progress"
	"hwagent/internal/text"
)

// probeCommand is all that the host is asked to run. Every shell has it built in.
const probeCommand = "exit 0"

// An attempt is the result of one run of ssh.
type attempt struct {
	status    int           // This is ssh's exit status, or -1 if it did not start or was killed.
	output    string        // This is what the host and ssh's child processes printed, escaped.
	log       string        // These are ssh's own messages, including the debugging ones.
	proxyStep progress.Step // This is the last step of `hwagent proxy`, or "" if that did not run.
}

// probeOptions keeps ssh from running the user's configured commands, and from going on in the
// background. Everything else stays as configured, because it may be why ssh fails.
func probeOptions(resolved sshconfig.ResolvedConfig) []string {
	options := []string{"-oRemoteCommand=none", "-oPermitLocalCommand=no", "-oControlPersist=no"}
	if resolved.Value("sessiontype") != "" { // OpenSSH before 8.7 rejects these two.
		options = append(options, "-oSessionType=default", "-oForkAfterAuthentication=no")
	}
	return options
}

// runSSH runs the ssh in PATH with doctor's environment and controlling terminal, so that all prompts
// work as usual. Its output is also copied to live, because it may include a link for single sign-on.
func runSSH(ctx context.Context, call openssh.Call, options []string, live io.Writer) (attempt, error) {
	dir, err := os.MkdirTemp("", "hwagent-doctor-")
	if err != nil {
		return attempt{}, err
	}
	defer os.RemoveAll(dir)
	logFile, stepFile := filepath.Join(dir, "log"), filepath.Join(dir, "step")
	if err := os.WriteFile(stepFile, nil, 0o600); err != nil {
		return attempt{}, err
	}

	// Unlike -v, LogLevel is not passed on to the ssh of a ProxyJump.
	logging := []string{"-E", logFile, "-oLogLevel=DEBUG1"}
	args := slices.Concat(logging, options, call.ResolveArgs(), []string{probeCommand})
	cmd := exec.CommandContext(ctx, "ssh", args...)
	cmd.Env = append(os.Environ(), progress.Variable+"="+stepFile)
	output := &transcript{live: live}
	cmd.Stdout, cmd.Stderr = output, output
	// SIGTERM lets ssh restore the terminal. The delay also covers child processes that keep the pipe open.
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	cmd.WaitDelay = time.Second
	err = cmd.Run()
	if cmd.ProcessState == nil {
		return attempt{status: -1, output: text.Clean(err.Error())}, nil
	}
	return attempt{
		status:    cmd.ProcessState.ExitCode(),
		output:    output.kept,
		log:       strings.ReplaceAll(files.Read(logFile), "\r", ""),
		proxyStep: progress.Step(files.Read(stepFile)),
	}, nil
}

// reached returns the step that ssh was working on when it ended, or "" if no SSH server had
// answered. It relies on debugging lines that OpenSSH 8.4 and 10.5 have in common. They only
// locate a failure: whether there was one is decided by the exit status.
func (a attempt) reached() progress.Step {
	has := func(start string) bool { return strings.Contains("\n"+a.log, "\n"+start) }
	switch {
	case has("Authenticated to "):
		return progress.Session
	case has("debug1: SSH2_MSG_NEWKEYS sent"):
		return progress.LoginName
	case has("debug1: Server host "):
		return progress.Certificate
	case has("debug1: Remote protocol version "):
		return progress.Node
	}
	return ""
}

// verboseLine matches the lines that ssh only logs because runSSH raises its LogLevel.
var verboseLine = regexp.MustCompile(`^(debug\d: |OpenSSH_|Authenticated (to|using) |Transferred: |Bytes per second: )`)

// errorText returns the last lines that the user would have seen from a plain ssh.
func (a attempt) errorText() string {
	const maxLines = 20
	lines := strings.Split(a.output+"\n"+text.Lines(a.log), "\n")
	lines = slices.DeleteFunc(lines, func(line string) bool {
		return strings.TrimSpace(line) == "" || verboseLine.MatchString(line)
	})
	return strings.Join(lines[max(0, len(lines)-maxLines):], "\n")
}

// A transcript escapes a program's output, passes it on at once, and keeps the end of it.
type transcript struct {
	live io.Writer
	kept string
}

// formatting matches colour codes and carriage returns, which would only be clutter once escaped.
var formatting = regexp.MustCompile(`\x1b\[[\d;]*m|\r`)

func (t *transcript) Write(p []byte) (int, error) {
	const maxKept = 16 << 10
	plain := formatting.ReplaceAllString(string(p), "")
	escaped := text.Lines(strings.ReplaceAll(plain, "\t", "  "))
	_, _ = io.WriteString(t.live, escaped)
	t.kept += escaped
	t.kept = t.kept[max(0, len(t.kept)-maxKept):]
	return len(p), nil
}
