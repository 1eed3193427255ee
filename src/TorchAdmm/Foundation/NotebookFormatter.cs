using System.Diagnostics.CodeAnalysis;

namespace TorchAdmm;

/// <summary>Something that a notebook shows as HTML.</summary>
internal interface IDisplayed
{
    string ToHtml();
}

/// <summary>.NET Interactive looks for an attribute of this name, so types get rich display without a reference to it.</summary>
[AttributeUsage(AttributeTargets.Class)]
internal sealed class TypeFormatterSourceAttribute(Type formatterSourceType) : Attribute
{
    public Type FormatterSourceType => formatterSourceType;

    public string[] PreferredMimeTypes { get; } = ["text/html"];
}

/// <summary>Both the source of formatters and the formatter, whose members .NET Interactive finds by name.</summary>
[SuppressMessage("Performance", "CA1822", Justification = "They are called on an instance, by reflection.")]
internal sealed class NotebookFormatter
{
    public string MimeType => "text/html";

    public IEnumerable<object> CreateTypeFormatters() => [this];

    public bool Format(object instance, TextWriter writer)
    {
        if (instance is IDisplayed displayed)
            writer.Write(displayed.ToHtml());
        return instance is IDisplayed;
    }
}
