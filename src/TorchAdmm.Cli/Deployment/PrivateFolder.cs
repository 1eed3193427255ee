using System.Runtime.Versioning;
using System.Security.AccessControl;
using System.Security.Principal;

namespace TorchAdmm.Cli;

/// <summary>A new folder whose files only this user can read.</summary>
internal sealed class PrivateFolder
{
    private const UnixFileMode ReadAndWrite = UnixFileMode.UserRead | UnixFileMode.UserWrite;

    private readonly string _path;

    public PrivateFolder(string path)
    {
        _path = path;
        if (OperatingSystem.IsWindows())
            new DirectoryInfo(path).Create(ForThisUserAlone());
        else
            Directory.CreateDirectory(path, ReadAndWrite | UnixFileMode.UserExecute);
    }

    public PrivateFolder Within(string name) => new(Path.Combine(_path, name));

    public void Write(string name, string text, bool isProgram = false)
    {
        string path = Path.Combine(_path, name);
        File.WriteAllText(path, text.ReplaceLineEndings("\n") + "\n");
        if (!OperatingSystem.IsWindows())
            File.SetUnixFileMode(path, isProgram ? ReadAndWrite | UnixFileMode.UserExecute : ReadAndWrite);
    }

    /// <summary>Otherwise it would inherit its parent's rights, which outside a user's profile let every user read.</summary>
    [SupportedOSPlatform("windows")]
    private static DirectorySecurity ForThisUserAlone()
    {
        using var user = WindowsIdentity.GetCurrent();
        const InheritanceFlags Everything = InheritanceFlags.ContainerInherit | InheritanceFlags.ObjectInherit;
        var security = new DirectorySecurity();
        security.SetAccessRuleProtection(isProtected: true, preserveInheritance: false);
        security.AddAccessRule(new(user.User!, FileSystemRights.FullControl, Everything, PropagationFlags.None, AccessControlType.Allow));
        return security;
    }
}
