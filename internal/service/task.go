package service

import (
	"cmp"
	"errors"
	"fmt"
	"html"
	"os"
	"os/user"
	"path/filepath"
	"strings"
)

// taskXML defines the logon task. conhost runs the agent without a window, but it mangles quotes. The command
// line is therefore in a batch file, which also redirects the log to a file.
const taskXML = `<Task version="1.2" xmlns="http://schemas.microsoft.com/windows/2004/02/mit/task">
  <Triggers><LogonTrigger><UserId>%[1]s</UserId></LogonTrigger></Triggers>
  <Principals>
    <Principal id="Author">
      <UserId>%[1]s</UserId><LogonType>InteractiveToken</LogonType><RunLevel>LeastPrivilege</RunLevel>
    </Principal>
  </Principals>
  <Settings>
    <MultipleInstancesPolicy>IgnoreNew</MultipleInstancesPolicy>
    <DisallowStartIfOnBatteries>false</DisallowStartIfOnBatteries>
    <StopIfGoingOnBatteries>false</StopIfGoingOnBatteries>
    <ExecutionTimeLimit>PT0S</ExecutionTimeLimit>
    <RestartOnFailure><Interval>PT1M</Interval><Count>10</Count></RestartOnFailure>
  </Settings>
  <Actions Context="Author">
    <Exec>
      <Command>conhost.exe</Command><Arguments>--headless cmd.exe /d /c .\hwagent.cmd</Arguments>
      <WorkingDirectory>%[2]s</WorkingDirectory>
    </Exec>
  </Actions>
</Task>
`

const stopManuallyHint = "end hwagent.exe in Task Manager, and run this again"

// taskInfo returns the logon task's folder and name, and the user's SID. The name includes the SID, because
// all users share one list of tasks.
func taskInfo() (dir, name, sid string, err error) {
	u, err := user.Current()
	if err != nil {
		return "", "", "", err
	}
	dir, err = os.UserCacheDir()
	return filepath.Join(dir, "hwagent"), "hwagent-" + u.Uid, u.Uid, err
}

func taskInstall(spec Spec) (Plan, error) {
	dir, name, sid, err := taskInfo()
	if err != nil {
		return nil, err
	}
	log, file := filepath.Join(dir, "hwagent.log"), filepath.Join(dir, "task.xml")
	words := append([]string{spec.Program}, spec.Args...)
	if strings.Contains(strings.Join(words, ""), `"`) {
		return nil, errors.New(`a path contains ", which is not allowed in a logon task`)
	}
	for i, word := range words {
		if strings.HasSuffix(word, `\`) { // A single backslash would escape the closing quote.
			words[i] += `\`
		}
	}
	command := strings.ReplaceAll(`"`+strings.Join(words, `" "`)+`"`, "%", "%%")
	return Plan{
		{command: []string{"schtasks", "/End", "/TN", name}, mayFail: true},
		{stopTaskDir: dir, hint: stopManuallyHint},
		{staleDir: readTaskAgent(dir).socketFolder(), mayFail: true},
		{file: filepath.Join(dir, "hwagent.cmd"), content: "@chcp 65001 >nul\r\n@" + command + " 2>>hwagent.log\r\n"},
		{file: file, content: fmt.Sprintf(taskXML, sid, asciiXML(dir))},
		{command: []string{"schtasks", "/Create", "/F", "/TN", name, "/XML", file}},
		{command: []string{"schtasks", "/Run", "/TN", name}, hint: "see " + log},
	}, nil
}

// A taskAgent describes the agent that the logon task starts. A field is empty if the agent uses the default.
type taskAgent struct{ program, pipe, agentDir string }

// readTaskAgent reads back the batch file that taskInstall has put in dir, if there is one.
func readTaskAgent(dir string) (agent taskAgent) {
	batch, _ := os.ReadFile(filepath.Join(dir, "hwagent.cmd"))
	for i, word := range strings.Split(strings.ReplaceAll(string(batch), "%%", "%"), `"`) {
		name, value, _ := strings.Cut(word, "=")
		switch {
		case i == 1:
			agent.program = word
		case name == "--ssh-socket":
			agent.pipe = value
		case name == "--agent-dir":
			agent.agentDir = value
		}
	}
	return agent
}

// socketFolder returns the folder of the agent's socket for tsh. It need not read TELEPORT_KEY_AGENT_DIR,
// because `hwagent install` turns that variable into --agent-dir.
func (a taskAgent) socketFolder() string {
	return cmp.Or(a.agentDir, filepath.Join(os.TempDir(), ".Teleport-PIV"))
}

// asciiXML escapes s for XML using only ASCII, so that it does not matter which code page schtasks assumes.
func asciiXML(s string) string {
	var b strings.Builder
	for _, r := range html.EscapeString(s) {
		if r < 0x80 {
			b.WriteRune(r)
		} else {
			fmt.Fprintf(&b, "&#%d;", r)
		}
	}
	return b.String()
}

func taskUninstall() (Plan, error) {
	dir, name, _, err := taskInfo()
	return Plan{
		{command: []string{"schtasks", "/End", "/TN", name}, mayFail: true},
		{command: []string{"schtasks", "/Delete", "/F", "/TN", name}, mayFail: true},
		{stopTaskDir: dir, hint: stopManuallyHint},
		{staleDir: readTaskAgent(dir).socketFolder()},
		{file: filepath.Join(dir, "task.xml")},
		{file: filepath.Join(dir, "hwagent.cmd")},
		{file: filepath.Join(dir, "hwagent.log")},
		{file: dir, mayFail: true}, // The user may keep the program in this folder.
	}, err
}
