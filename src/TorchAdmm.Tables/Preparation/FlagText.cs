namespace TorchAdmm.Tables;

/// <summary>Writes the values of flags that a message advises, so that they can be pasted into a shell.</summary>
internal static class FlagText
{
    public static string List(IEnumerable<string> values)
    {
        string list = string.Join(',', values);
        bool isSafeInAShell = list.All(c => char.IsLetterOrDigit(c) || c is '_' or '-' or '.' or ',' or '=');
        return isSafeInAShell ? list : $"'{list.Replace("'", "'\\''", StringComparison.Ordinal)}'";
    }
}
