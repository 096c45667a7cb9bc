package prompt

import (
	"errors"
	"io"
	"net/url"
	"strings"
	"testing"
)

// setupReplies is what pinentry sends before GETPIN, for a prompt without a problem.
var setupReplies = strings.Repeat("OK\n", 5)

func askScripted(answers string) (pin string, sent string, err error) {
	var commands strings.Builder
	buf, err := runPinentry(strings.NewReader(answers), &commands, request{text: "50%\n<b>"}, "", "")
	if buf != nil {
		defer buf.Destroy()
		pin = string(buf.Bytes())
	}
	return pin, commands.String(), err
}

func TestPinentryResponses(t *testing.T) {
	for answers, want := range map[string]string{
		"D 246810\nOK\n": "246810", "OK\n": "", "# note\nS PIN_REPEATED\n\nD a%25b%0A\r\nD  %zz%4\nOK done\n": "a%b\n %zz%4",
	} {
		pin, sent, err := askScripted(setupReplies + answers)
		if pin != want || err != nil || !strings.HasSuffix(sent, "SETDESC 50%25%0A‹b›\nGETPIN\n") {
			t.Errorf("%q: got %q, %v, after %q", answers, pin, err, sent)
		}
	}
	for answers, declined := range map[string]bool{
		"ERR 83886179 Operation cancelled\n": true, "D 246810\nERR 83886142 Timeout\n": true, "ERR 83918950 Inappropriate ioctl\n": false,
		"ERR\n": false, "246810\n": false, "D 246810": false, "OKAY\n": false, "D " + strings.Repeat("246810", 200) + "\nOK\n": false, strings.Repeat("#\n", 200): false,
	} {
		pin, _, err := askScripted(setupReplies + answers)
		if pin != "" || err == nil || errors.Is(err, errDeclined) != declined || strings.Contains(err.Error(), "246810") {
			t.Errorf("%q: got %q, %v", answers, pin, err)
		}
	}
	if pin, _, err := askScripted("OK\n" + strings.Repeat("ERR 536871187 Unknown IPC command\n", 3) + "OK\nD 1\nOK\n"); pin != "1" {
		t.Errorf("a pinentry without the optional commands: %v", err)
	}
}

func FuzzAssuan(f *testing.F) {
	for _, seed := range []string{"D 246810\nOK\n", "ERR 99\n", "D %", "D\nOK\n", strings.Repeat("D "+strings.Repeat("x", 900)+"\n", 3) + "OK\n"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, in string) {
		if buf, err := runPinentry(strings.NewReader(setupReplies+in), io.Discard, request{text: in}, "", ""); err == nil {
			buf.Destroy()
		}
		in = in[:min(len(in), 300)]
		if pin, _, err := askScripted(setupReplies + "D " + url.PathEscape(in) + "\nOK\n"); pin != in || err != nil {
			t.Errorf("%q came back as %q, %v", in, pin, err)
		}
	})
}
