using System.Text;

namespace TorchAdmm.Tables;

/// <summary>Works out how a file's text is encoded, and refuses what is not text.</summary>
internal static class TextEncoding
{
    private static readonly Encoding[] Marked =
    [
        new UTF32Encoding(false, true),
        new UTF32Encoding(true, true),
        Encoding.UTF8,
        Encoding.Unicode,
        Encoding.BigEndianUnicode,
    ];

    static TextEncoding() => Encoding.RegisterProvider(CodePagesEncodingProvider.Instance);

    public static Encoding Detect(InputFile file, string? declared, Action<string> note)
    {
        var utf8 = new Utf8Evidence();
        Encoding? found = null;
        bool first = true;
        long lineLength = 0;
        file.Scan(bytes =>
        {
            found = first ? FromStart(bytes, file.Path) : found;
            first = false;
            int lastBreak = bytes.LastIndexOfAny("\r\n"u8);
            lineLength = lastBreak < 0 ? lineLength + bytes.Length : bytes.Length - lastBreak;
            if (lineLength > TableLimits.LineBytes)
                throw new InvalidDataException(
                    $"{file.Path} has a line longer than the limit of 4 MB. Check that it is a table with one row a line."
                );
            if (found is null || found == Encoding.UTF8)
                utf8.Add(bytes);
        });

        if (declared is not null)
            return found ?? Named(declared);
        bool isUtf8 = utf8.Invalid == 0;
        if (!isUtf8 && (found is not null || utf8.Valid > utf8.Invalid))
            throw new InvalidDataException(
                $"{file.Path}, line {utf8.Line}: a byte is not UTF-8, though the rest is. Correct it, or name the file's code page with --encoding."
            );
        if (!isUtf8)
            note($"{file.Path} is not UTF-8, so it is read as Windows-1252. If names look wrong, give its code page with --encoding.");
        return found ?? (isUtf8 ? Encoding.UTF8 : Encoding.GetEncoding(1252));
    }

    private static Encoding Named(string name)
    {
        try
        {
            return int.TryParse(name.StartsWith("cp", StringComparison.OrdinalIgnoreCase) ? name[2..] : name, out int page)
                ? Encoding.GetEncoding(page)
                : Encoding.GetEncoding(name);
        }
        catch (Exception e) when (e is ArgumentException or NotSupportedException)
        {
            throw new ArgumentException($"'{name}' is not a known encoding. Use a name such as utf-8, windows-1251 or shift_jis.");
        }
    }

    private static Encoding? FromStart(ReadOnlySpan<byte> start, string path)
    {
        foreach (var encoding in Marked)
        {
            if (start.StartsWith(encoding.Preamble))
                return encoding;
        }

        if (start.StartsWith("PK\x03\x04"u8) || start.StartsWith((ReadOnlySpan<byte>)[0xd0, 0xcf, 0x11, 0xe0]))
            throw new InvalidDataException($"{path} is a workbook or a zip archive. Save the table as CSV.");

        // Digits and separators in UTF-16 have a zero in every other byte.
        int evenZeros = 0;
        int oddZeros = 0;
        for (int i = 0; i < start.Length; i++)
        {
            if (start[i] != 0)
                continue;
            if (i % 2 == 0)
                evenZeros++;
            else
                oddZeros++;
        }

        if (evenZeros + oddZeros == 0)
            return null;
        if (oddZeros > start.Length / 8 + 4 * evenZeros)
            return Encoding.Unicode;
        if (evenZeros > start.Length / 8 + 4 * oddZeros)
            return Encoding.BigEndianUnicode;
        throw new InvalidDataException($"{path} holds zero bytes, so it is not a text table. Save the table as CSV.");
    }

    /// <summary>Counts the characters beyond ASCII that are valid UTF-8, and those that are not.</summary>
    private sealed class Utf8Evidence
    {
        /// <summary>A noncharacter, so that a replacement character which the file itself holds counts as valid.</summary>
        private const string Mark = "\ufdd0";

        private readonly Decoder _decoder = Encoding
            .GetEncoding("utf-8", EncoderFallback.ReplacementFallback, new DecoderReplacementFallback(Mark))
            .GetDecoder();
        private readonly char[] _decoded = new char[1 << 17];
        private bool _mayBeWithinACharacter;

        public long Valid { get; private set; }

        public long Invalid { get; private set; }

        /// <summary>The line of the first invalid byte.</summary>
        public long Line { get; private set; } = 1;

        public void Add(ReadOnlySpan<byte> bytes)
        {
            if (Invalid == 0 && !_mayBeWithinACharacter && Ascii.IsValid(bytes))
            {
                Line += bytes.Count((byte)'\n');
                return;
            }

            _mayBeWithinACharacter = bytes[^1] > 0x7f;
            var text = _decoded.AsSpan(0, _decoder.GetChars(bytes, _decoded, flush: false));
            int firstInvalid = text.IndexOf(Mark);
            var valid = firstInvalid < 0 ? text : text[..firstInvalid];
            if (Invalid == 0)
                Line += valid.Count('\n');
            foreach (char character in Ascii.IsValid(text) ? [] : text)
            {
                Invalid += character == Mark[0] ? 1 : 0;
                Valid += character != Mark[0] && !char.IsAscii(character) ? 1 : 0;
            }
        }
    }
}
