package prompt

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/windows"
)

// The scripts take their text from the environment, never as code. PowerShell
// would run an argument.
const (
	forms = `Add-Type -AssemblyName System.Windows.Forms;`

	pinScript = forms + `$f=[Windows.Forms.Form]@{Text='hwagent';TopMost=$true;AutoSize=$true;AutoSizeMode='GrowAndShrink';StartPosition='CenterScreen';FormBorderStyle='FixedDialog'};` +
		`$p=[Windows.Forms.FlowLayoutPanel]@{FlowDirection='TopDown';AutoSize=$true};` +
		`$l=[Windows.Forms.Label]@{AutoSize=$true;UseMnemonic=$false;Text=$env:HWAGENT_QUESTION};` +
		`$t=[Windows.Forms.TextBox]@{UseSystemPasswordChar=$true;Width=200};` +
		`$o=[Windows.Forms.Button]@{Text='OK';DialogResult='OK'};$c=[Windows.Forms.Button]@{Text='Cancel';DialogResult='Cancel'};` +
		`$p.Controls.AddRange(@($l,$t,$o,$c));$f.Controls.Add($p);$f.AcceptButton=$o;$f.CancelButton=$c;` +
		`if($f.ShowDialog() -ne 'OK'){exit 1};[Console]::Out.WriteLine($t.Text)`

	confirmScript = forms + `if([Windows.Forms.MessageBox]::Show([Windows.Forms.Form]@{TopMost=$true},$env:HWAGENT_QUESTION,'hwagent','YesNo','Warning','Button2') -ne 'Yes'){exit 1}`

	// It shows the notice until its input is closed.
	noticeScript = forms + `Add-Type -AssemblyName System.Drawing;` +
		`$n=[Windows.Forms.NotifyIcon]@{Icon=[Drawing.SystemIcons]::Shield;Visible=$true};` +
		`$n.ShowBalloonTip(30000,$env:HWAGENT_TITLE,$env:HWAGENT_TEXT,'Info');[void][Console]::In.ReadLine();$n.Dispose()`
)

func powerShell(script string) []string {
	program := filepath.Join(os.Getenv("SystemRoot"), `System32\WindowsPowerShell\v1.0\powershell.exe`)
	return []string{program, "-NoProfile", "-NonInteractive", "-Command", script}
}

func configureChild(cmd *exec.Cmd, onTerminal bool) {
	if !onTerminal {
		cmd.SysProcAttr = &syscall.SysProcAttr{CreationFlags: windows.CREATE_NO_WINDOW}
	}
}

// desktops is the logon session, which needs no variables.
func desktops(context.Context, int) [][]string { return [][]string{nil} }

func graphicalPinentries([]string) []string {
	return []string{
		filepath.Join(os.Getenv("ProgramFiles"), `Gpg4win\bin\pinentry.exe`),
		filepath.Join(os.Getenv("ProgramFiles(x86)"), `Gpg4win\bin\pinentry.exe`),
		filepath.Join(os.Getenv("ProgramFiles(x86)"), `GnuPG\bin\pinentry-basic.exe`),
	}
}

func nativeMethods() []method {
	return []method{askpass("a Windows dialog", nil, func(confirm bool, _ string) []string {
		if confirm {
			return powerShell(confirmScript)
		}
		return powerShell(pinScript)
	})}
}

// showNotice keeps a balloon up until ctx ends.
func showNotice(ctx context.Context, _ int, title, text string) error {
	argv := powerShell(noticeScript)
	cmd := exec.Command(argv[0], argv[1:]...)
	cmd.Env = append(os.Environ(), "HWAGENT_TITLE="+title, "HWAGENT_TEXT="+text)
	configureChild(cmd, false)
	in, err := cmd.StdinPipe()
	if err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() { in.Close() })()
	return cmd.Run()
}
