package service

import (
	"errors"
	"fmt"
	"html"
	"os"
	"os/user"
	"path/filepath"
	"strings"
)

// conhost runs the agent without a window. It mangles quotes, so the command line
// is in a batch file, which also sends the log to a file.
const taskXML = `<Task version="1.2" xmlns="http://schemas.microsoft.com/windows/2004/02/mit/task">
  <Triggers><LogonTrigger><UserId>%[1]s</UserId></LogonTrigger></Triggers>
  <Principals>
    <Principal id="Author"><UserId>%[1]s</UserId><LogonType>InteractiveToken</LogonType><RunLevel>LeastPrivilege</RunLevel></Principal>
  </Principals>
  <Settings>
    <MultipleInstancesPolicy>IgnoreNew</MultipleInstancesPolicy>
    <DisallowStartIfOnBatteries>false</DisallowStartIfOnBatteries>
    <StopIfGoingOnBatteries>false</StopIfGoingOnBatteries>
    <ExecutionTimeLimit>PT0S</ExecutionTimeLimit>
    <RestartOnFailure><Interval>PT1M</Interval><Count>10</Count></RestartOnFailure>
  </Settings>
  <Actions Context="Author">
    <Exec><Command>conhost.exe</Command><Arguments>--headless cmd.exe /d /c .\hwagent.cmd</Arguments><WorkingDirectory>%[2]s</WorkingDirectory></Exec>
  </Actions>
</Task>
`

const endByHand = "end hwagent.exe in Task Manager, and run this again"

// taskPlaces names the task after the user, since all users share the list.
func taskPlaces() (dir, name, sid string, err error) {
	u, err := user.Current()
	if err != nil {
		return "", "", "", err
	}
	dir, err = os.UserCacheDir()
	return filepath.Join(dir, "hwagent"), "hwagent-" + u.Uid, u.Uid, err
}

func taskInstall(spec Spec) (Plan, error) {
	dir, name, sid, err := taskPlaces()
	if err != nil {
		return nil, err
	}
	log, file := filepath.Join(dir, "hwagent.log"), filepath.Join(dir, "task.xml")
	words := append([]string{spec.Program}, spec.Args...)
	if strings.Contains(strings.Join(words, ""), `"`) {
		return nil, errors.New(`a logon task cannot hold a path with " in it`)
	}
	for i, word := range words {
		if strings.HasSuffix(word, `\`) { // would escape the closing quote
			words[i] += `\`
		}
	}
	command := strings.ReplaceAll(`"`+strings.Join(words, `" "`)+`"`, "%", "%%")
	return Plan{
		{command: []string{"schtasks", "/End", "/TN", name}, mayFail: true},
		{stop: dir, hint: endByHand},
		{file: filepath.Join(dir, "hwagent.cmd"), content: "@chcp 65001 >nul\r\n@" + command + " 2>>hwagent.log\r\n"},
		{file: file, content: fmt.Sprintf(taskXML, sid, asciiXML(dir))},
		{command: []string{"schtasks", "/Create", "/F", "/TN", name, "/XML", file}},
		{command: []string{"schtasks", "/Run", "/TN", name}, hint: "see " + log},
	}, nil
}

// taskAgent reads back from a batch file of taskInstall's the agent's program, and
// its pipe if that is not the default.
func taskAgent(batch string) (program, pipe string) {
	for i, word := range strings.Split(strings.ReplaceAll(batch, "%%", "%"), `"`) {
		if i == 1 {
			program = word
		} else if path, ok := strings.CutPrefix(word, "--ssh-socket="); ok {
			pipe = path
		}
	}
	return program, pipe
}

// asciiXML reads the same in whichever code page schtasks assumes.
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
	dir, name, _, err := taskPlaces()
	return Plan{
		{command: []string{"schtasks", "/End", "/TN", name}, mayFail: true},
		{command: []string{"schtasks", "/Delete", "/F", "/TN", name}, mayFail: true},
		{stop: dir, hint: endByHand},
		{file: filepath.Join(dir, "task.xml")},
		{file: filepath.Join(dir, "hwagent.cmd")},
	}, err
}
