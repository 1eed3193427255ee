namespace TorchAdmm.Cli;

internal static class OutputFolder
{
    public static void WarnIfNoFont(Terminal terminal)
    {
        if (!Plotting.Style.HasFont)
            terminal.Note("warning: This machine has no font, so the charts will have no text. Install one (Debian: fonts-dejavu-core).");
    }

    /// <summary>Finds out before a long run, not after it, that its results could not be kept.</summary>
    public static void RequireWritable(string folder)
    {
        try
        {
            Directory.CreateDirectory(folder);
            File.Create(Path.Combine(folder, Path.GetRandomFileName()), 1, FileOptions.DeleteOnClose).Dispose();
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException or ArgumentException)
        {
            throw new ArgumentException($"--out {folder} is not a folder that can be written to. Choose another.", e);
        }
    }
}
